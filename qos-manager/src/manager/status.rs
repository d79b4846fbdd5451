//! The status call.

use intserv::Handle;
use qos_daemon::Caller;
use qos_proto::v1;

use super::Manager;

/// A page ends once it has this many reservations and flows together.
const PAGE: usize = 2000;

impl Manager {
    pub fn status(&mut self, caller: &Caller, request: &v1::StatusRequest) -> v1::StatusResponse {
        let mut response = v1::StatusResponse::default();
        if request.page == 0 {
            response.interfaces = self
                .interfaces
                .values_mut()
                .map(|one| one.status())
                .collect();
        }
        if request.interfaces_only {
            return response;
        }
        let listed = (self
            .reservations
            .range(Handle(request.page)..)
            .map(|(_, one)| one))
        .filter(|one| one.owner.is_visible_to(caller))
        .filter(|one| request.handles.is_empty() || request.handles.contains(&one.handle.0));
        let mut weight = 0;
        for reservation in listed {
            if weight >= PAGE {
                response.next_page = reservation.handle.0;
                break;
            }
            weight += 1 + reservation.request.flows.len();
            let interface = self.interfaces.get_mut(&reservation.interface);
            response.reservations.push(v1::Reservation {
                counters: interface.and_then(|interface| interface.counters(reservation.slot)),
                ..reservation.message()
            });
        }
        response
    }
}
