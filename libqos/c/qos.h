/* libqos: bandwidth and delay reservations for sockets. Generated from libqos/c/src. */

#ifndef QOS_H
#define QOS_H

#include <stddef.h>
#include <stdint.h>
#include <sys/socket.h>
#include <sys/types.h>

// It has been modified, has moved, or has another rate or delay bound. See qos_rate().
#define QOS_EVENT_CHANGED 1

// It is out of force for now.
#define QOS_EVENT_SUSPENDED 2

// It is in force again.
#define QOS_EVENT_RESUMED 3

// Somebody has deleted it.
#define QOS_EVENT_ENDED 4

// After qos_watch_health(): it carries traffic, and the promise holds.
#define QOS_EVENT_KEPT 5

// After qos_watch_health(): no packet has matched it for a few seconds.
#define QOS_EVENT_IDLE 6

// After qos_watch_health(): its senders exceed the Tspec.
#define QOS_EVENT_OVERRUN 7

// After qos_watch_health(): conformant traffic is late or lost, or passes it by.
#define QOS_EVENT_BROKEN 8

// With the option "watch-sockets": a socket that it covers is connected. The cause is its flow.
#define QOS_EVENT_CONNECTED 9

// With the option "watch-sockets": that socket no longer is.
#define QOS_EVENT_DISCONNECTED 10

// A process and its descendants, by its id in decimal.
#define QOS_WHO_PID 1

// A systemd unit.
#define QOS_WHO_UNIT 2

// A cgroup v2, by its path.
#define QOS_WHO_CGROUP 3

// A network namespace, by its name or its path.
#define QOS_WHO_NETNS 4

// FF: a reservation for each named sender.
#define QOS_STYLE_FIXED 0

// SE: one for the named senders together.
#define QOS_STYLE_SHARED 1

// WF: one for all senders together.
#define QOS_STYLE_WILDCARD 2

// To a receiver: a sender is new or has changed.
#define QOS_RSVP_PATH 1

// To a receiver: a sender has gone.
#define QOS_RSVP_PATH_GONE 2

// To a receiver: its request is in place, or its path has changed. See `partial`.
#define QOS_RSVP_CONFIRMED 3

// To a sender: a reservation is in place, or it or its path has changed. See `partial`.
#define QOS_RSVP_RESERVED 4

// To a sender: the reservation has gone.
#define QOS_RSVP_UNRESERVED 5

// A hop has refused the request. It is tried again at each refresh.
#define QOS_RSVP_REFUSED 6

// Some other error.
#define QOS_RSVP_ERROR 7

// rsvpd has stopped. The session is opened again when it is back.
#define QOS_RSVP_DISCONNECTED 8

// To a receiver: a hop has shrunk its reservation to `spec`, until QOS_RSVP_CONFIRMED.
#define QOS_RSVP_REDUCED 9

// After qos_rsvp_watch_health(): it carries traffic, and the promise holds.
#define QOS_RSVP_KEPT 10

// After qos_rsvp_watch_health(): no packet has matched it for a few seconds.
#define QOS_RSVP_IDLE 11

// After qos_rsvp_watch_health(): the traffic exceeds the Tspec at a hop. See `message`.
#define QOS_RSVP_OVERRUN 12

// After qos_rsvp_watch_health(): at a hop, traffic is late or lost, or passes it by. See `message`.
#define QOS_RSVP_BROKEN 13

// A send that is ahead of the reservation blocks.
#define QOS_SHAPE_SESSION 0

// It returns at once, unless the reservation's pool is full.
#define QOS_SHAPE_PACKET 1

// Success. Every other result is negative, and qos_error() then has it in words.
#define QOS_OK 0

// Any failure that has no result of its own.
#define QOS_FAILED -1

// The request makes no sense.
#define QOS_INVALID -2

// Admission control said no.
#define QOS_REFUSED -3

// This user may not do that.
#define QOS_DENIED -4

// A daemon is not running, or does not answer.
#define QOS_UNAVAILABLE -5

// A rate and a delay bound. Traffic is held to the reservation.
#define QOS_GUARANTEED 0

// Service as on a lightly loaded link. Excess traffic is best effort.
#define QOS_CONTROLLED_LOAD 1

// All that describes a reservation, a cap or background service.
typedef struct qos_request qos_request;

// A reservation on this host's link.
typedef struct qos_reservation qos_reservation;

// This program's part in an RSVP session.
typedef struct qos_session qos_session;

// A socket under a reservation. It holds a copy of the descriptor, and keeps the reservation alive.
typedef struct qos_socket qos_socket;

// What to reserve. Only rate_bps is needed: a field left at 0 takes its default.
// Rates and sizes count IP datagrams.
typedef struct qos_spec {
  // The token rate, r.
  uint64_t rate_bps;
  // The bucket depth, b.
  uint64_t burst_bytes;
  // The peak rate, p.
  uint64_t peak_bps;
  // Guaranteed service: R.
  uint64_t reserved_rate_bps;
  // Guaranteed service: S.
  uint64_t slack_us;
  // The minimum policed unit, m.
  uint32_t min_packet_bytes;
  // The largest datagram, M.
  uint32_t max_packet_bytes;
  // QOS_GUARANTEED or QOS_CONTROLLED_LOAD.
  uint32_t service;
} qos_spec;

// What a reservation has.
typedef struct qos_grant {
  // As installed, with the rate in force. All 0 for a cap and for background service.
  struct qos_spec spec;
  // Its number in `qos status`.
  uint64_t handle;
  // Guaranteed service: the most that a conformant packet queues on this host.
  uint64_t delay_bound_us;
  // Packets sent under it.
  uint64_t sent_packets;
  // Their size.
  uint64_t sent_bytes;
  // Packets dropped because its pool was full.
  uint64_t dropped_packets;
  // 1 while it is out of force.
  uint32_t suspended;
} qos_grant;

// What a sender asks of its path. A field left at 0 asks nothing.
typedef struct qos_rsvp_conditions {
  // The most that the end-to-end delay bound may be.
  uint64_t delay_us;
  // What a hop may shrink the rate to, before it preempts the reservation.
  uint64_t min_rate_bps;
  // Up to 255. The higher wins when a hop has no room for both.
  uint32_t priority;
  // 1 if a path that is not known to be reserved on every hop is a refusal.
  uint32_t whole_path;
} qos_rsvp_conditions;

// What has happened. It lasts until the callback returns; later releases may add fields at its end.
typedef struct qos_rsvp_event {
  // A QOS_RSVP_* value.
  uint32_t kind;
  // For a failure: the error code of RFC 2205, appendix B.
  uint16_t error_code;
  // And its value.
  uint16_t error_value;
  // For a failure: where and why, in words. Never null.
  const char *message;
  // The senders that it is about.
  const struct sockaddr_storage *senders;
  // Their number.
  size_t sender_count;
  // The sender's traffic, or what is reserved or has failed.
  struct qos_spec spec;
  // With QOS_RSVP_CONFIRMED or QOS_RSVP_RESERVED: the end-to-end delay bound, or 0 if the path
  // is partial or the service is not guaranteed.
  uint64_t delay_bound_us;
  // With those: null if every hop reserves; else why the path is partial, in words.
  const char *partial;
  // With those: null, or the receiver proxy that asked for the reservation.
  const struct sockaddr_storage *proxy;
  // Where the data goes. It is null with QOS_RSVP_DISCONNECTED.
  const struct sockaddr_storage *destination;
  // With those: the hops that are known to reserve.
  uint32_t hops;
  // With QOS_RSVP_RESERVED: 1 if a hop has shrunk the rate, until it has room again.
  uint32_t reduced;
} qos_rsvp_event;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Reserves. If `fd` is a connected socket, its flow is covered and chooses the interface; else
// give -1. `interface` may be null.
int qos_reserve(int fd,
                const char *interface,
                const struct qos_spec *spec,
                struct qos_reservation **out);

// The same with a delay bound of `delay_us` at most, or any if that is 0. The condition stays
// through changes. With no burst in `spec`, the manager chooses one that suits the delay.
// After a refusal, qos_error() names the lowest delay that could be had.
int qos_reserve_within(int fd,
                       const char *interface,
                       const struct qos_spec *spec,
                       uint64_t delay_us,
                       struct qos_reservation **out);

// Reserves for a flow, whoever sends or forwards it. `proto`, `from` and `to` are written as for
// `qos reserve`, such as "udp" and "192.0.2.0/24:5000-5010". All but `proto` may be null, as may
// `interface`.
int qos_reserve_flow(const char *proto,
                     const char *from,
                     const char *to,
                     const char *interface,
                     const struct qos_spec *spec,
                     struct qos_reservation **out);

// Reserves for what one sender sends. `kind` is a QOS_WHO_*, and `who` is written as for
// `qos reserve`. With `proto` it covers only that sender's packets of a flow, given as for
// qos_reserve_flow(). `proto`, `from`, `to` and `interface` may be null.
int qos_reserve_who(uint32_t kind,
                    const char *who,
                    const char *proto,
                    const char *from,
                    const char *to,
                    const char *interface,
                    const struct qos_spec *spec,
                    struct qos_reservation **out);

// Joins a reservation that another process of this user holds, by the handle that qos_query()
// gives there. It takes sockets and has events like one of this process's own, through restarts
// of the manager too. qos_release() leaves it to its holder.
int qos_join(uint64_t handle, struct qos_reservation **out);

// Puts a TCP or UDP socket under a reservation. All its sockets share one rate.
int qos_attach(const struct qos_reservation *reservation,
               int fd,
               uint32_t shaping,
               struct qos_socket **out);

// Changes a reservation. A refusal leaves it as it was.
int qos_modify(const struct qos_reservation *reservation, const struct qos_spec *spec);

// Asks the manager what a reservation has, and what it has sent.
int qos_query(const struct qos_reservation *reservation, struct qos_grant *out);

// The rate in bit/s that a sender can count on now, which an elastic one should read at each
// event. It is 0 while the reservation is out of force, or if it promises nothing. It asks no daemon.
uint64_t qos_rate(const struct qos_reservation *reservation);

// Adds an event for each change of a reservation's health, and one at once if it is not idle.
int qos_watch_health(const struct qos_reservation *reservation);

// A descriptor that is readable while qos_dispatch() has something to do. Do not read or close it.
int qos_fd(const struct qos_reservation *reservation);

// Calls `callback` with each waiting QOS_EVENT_* and its cause, which may be empty.
int qos_dispatch(const struct qos_reservation *reservation,
                 void (*callback)(uint32_t event, const char *cause, void *context),
                 void *context);

// Frees the object. The reservation ends once its sockets are detached too.
void qos_release(struct qos_reservation *reservation);

// Makes an empty request. With no flow and no sender, it covers the sockets that are attached.
int qos_request_new(struct qos_request **out);

// Sets an option, or with a null `value` gives it its default. Names and values are those of the
// flags of `qos reserve`, such as "rate" and "2mbit":
//
// - What it gets: "rate", "delay", "limit", "service", "priority", "min-rate", "burst", "peak",
//   "min-packet", "max-packet" and "reserved-rate".
// - Whose packets: one of "pid", "unit", "cgroup" and "netns". The last that is set counts.
// - "incoming" and "watch-sockets", which are "true" or "false"; "interface"; and "name".
int qos_request_set(struct qos_request *request, const char *option, const char *value);

// Adds a flow, which is written as for qos_reserve_flow(). `from` and `to` may be null.
int qos_request_add_flow(struct qos_request *request,
                         const char *proto,
                         const char *from,
                         const char *to);

// Asks for it. If `fd` is a connected socket, its flow is covered too, or with "incoming" the
// flow that it receives; else give -1. The request can be used again.
int qos_request_reserve(const struct qos_request *request, int fd, struct qos_reservation **out);

// Changes what a reservation gets to what the request says. Which packets it covers, and its
// name, stay. A refusal leaves it as it was.
int qos_request_modify(const struct qos_request *request,
                       const struct qos_reservation *reservation);

// Frees a request. What was reserved with it stays.
void qos_request_free(struct qos_request *request);

// Opens the session of the data that goes to `destination`, such as IPPROTO_UDP. A receiver may
// give the wildcard address. `interface` is for a multicast group, and may be null.
int qos_rsvp_open(uint8_t protocol,
                  const struct sockaddr *destination,
                  const char *interface,
                  struct qos_session **out);

// Opens a receiver proxy, on a router and as root. qos_rsvp_accept() then answers the senders to
// hosts in `prefix`, such as "192.0.2.0/24". A `protocol` or a `port` of 0 is any.
int qos_rsvp_proxy(const char *prefix, uint8_t protocol, uint16_t port, struct qos_session **out);

// Declares what this program sends from `source`, which may be null for any port.
int qos_rsvp_sender(const struct qos_session *session,
                    const struct sockaddr *source,
                    const struct qos_spec *spec);

// As qos_rsvp_sender(), with `conditions`, which may be null. One that is not met is a
// QOS_RSVP_REFUSED.
int qos_rsvp_sender_with(const struct qos_session *session,
                         const struct sockaddr *source,
                         const struct qos_spec *spec,
                         const struct qos_rsvp_conditions *conditions);

// Asks for a reservation. The fixed style takes a spec for each sender, and the others one spec.
// A second call replaces the first, and one with null `specs` withdraws it.
int qos_rsvp_reserve(const struct qos_session *session,
                     uint32_t style,
                     const struct sockaddr_storage *senders,
                     size_t sender_count,
                     const struct qos_spec *specs);

// Asks for what each sender declares, now and later. `delay_us` is the end-to-end delay to ask
// for, or 0.
int qos_rsvp_accept(const struct qos_session *session, uint32_t style, uint64_t delay_us);

// Shapes a sender's socket to what qos_rsvp_sender() has declared.
int qos_rsvp_attach(const struct qos_session *session,
                    int fd,
                    uint32_t shaping,
                    struct qos_socket **out);

// Adds an event for each change of health: for a sender, of the worst hop; for a receiver, of this
// host's reservation.
int qos_rsvp_watch_health(const struct qos_session *session);

// A descriptor that is readable while qos_rsvp_dispatch() has something to do.
int qos_rsvp_fd(const struct qos_session *session);

// Calls `callback` with each waiting event.
int qos_rsvp_dispatch(const struct qos_session *session,
                      void (*callback)(const struct qos_rsvp_event *event, void *context),
                      void *context);

// Frees the object. What it held is torn down once its sockets are detached too.
void qos_rsvp_release(struct qos_session *session);

// As send(2), or as sendto(2) if `to` is not null. It returns -1 and sets errno on failure.
ssize_t qos_send(const struct qos_socket *socket,
                 const void *data,
                 size_t len,
                 int flags,
                 const struct sockaddr *to);

// Takes the socket out of its reservation. The caller's descriptor stays open.
void qos_detach(struct qos_socket *socket);

// Why this thread's last failed call failed. The text lasts until its next failure.
const char *qos_error(void);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* QOS_H */
