//! A request that is built up option by option, so that a new option needs no new call.

use std::{
    ffi::{c_char, c_int},
    fmt::Display,
    str::FromStr,
};

use intserv::{Delay, Demand, Options, Spec, SpecError, duration};
use libqos::{Bytes, EndpointPattern, FlowPattern, ProtocolPattern, Rate, Request, Who};

use crate::{
    local::qos_reservation,
    socket::borrow,
    values::{Failure, create, destroy, given, parsed, report},
};

/// All that describes a reservation, a cap or background service.
#[derive(Default)]
pub struct qos_request {
    options: Options,
    rate: Option<Rate>,
    burst: Option<Bytes>,
    peak: Option<Rate>,
    min_packet: Option<u32>,
    max_packet: Option<u32>,
    flows: Vec<FlowPattern>,
    who: Option<Who>,
    incoming: bool,
    watch_sockets: bool,
    interface: String,
    name: String,
}

fn read<T: FromStr<Err: Display>>(text: Option<&str>) -> Result<Option<T>, String> {
    let value = text.map(str::parse::<T>).transpose();
    value.map_err(|error| error.to_string())
}

fn packet(text: Option<&str>) -> Result<Option<u32>, String> {
    let size = read::<Bytes>(text)?.map(|size| u16::try_from(size.get()).map(u32::from));
    size.transpose()
        .map_err(|_| "a datagram has 65535 bytes at most".into())
}

impl qos_request {
    /// `None` gives an option its default again.
    fn set(&mut self, option: &str, value: Option<&str>) -> Result<(), String> {
        match option {
            "rate" => self.rate = read(value)?,
            "burst" => self.burst = read(value)?,
            "peak" => self.peak = read(value)?,
            "min-packet" => self.min_packet = packet(value)?,
            "max-packet" => self.max_packet = packet(value)?,
            "service" => self.options.service = read(value)?,
            "limit" => self.options.limit = read(value)?,
            "min-rate" => self.options.min_rate = read(value)?,
            "reserved-rate" => self.options.reserved_rate = read(value)?,
            "priority" => {
                let priority = read(value).map_err(|_| "give a number from 0 to 255")?;
                self.options.priority = priority.unwrap_or_default();
            }
            "delay" => {
                let delay = value.map(duration::parse).transpose();
                let delay = delay.map_err(|error| error.to_string())?;
                self.options.delay = delay.map_or(Delay::Any, Delay::AtMost);
            }
            "pid" => self.who = read(value)?.map(Who::Pid),
            "unit" => self.who = read(value)?.map(Who::Unit),
            "cgroup" => self.who = read(value)?.map(Who::Cgroup),
            "netns" => self.who = read(value)?.map(Who::Netns),
            "incoming" => self.incoming = read(value)?.unwrap_or_default(),
            "watch-sockets" => self.watch_sockets = read(value)?.unwrap_or_default(),
            "interface" => self.interface = read(value)?.unwrap_or_default(),
            "name" => self.name = read(value)?.unwrap_or_default(),
            _ => return Err("there is no such option; qos.h lists them".into()),
        }
        Ok(())
    }

    fn demand(&self) -> Result<Demand, SpecError> {
        let has_sizes = self.burst.is_some()
            || self.peak.is_some()
            || self.min_packet.or(self.max_packet).is_some();
        if has_sizes && self.rate.is_none() {
            return Err(SpecError::NoRate);
        }
        let bucket = self.rate.map(|rate| Spec {
            rate,
            burst: self.burst,
            peak: self.peak,
            min_packet: self.min_packet,
            max_packet: self.max_packet,
        });
        let demand = Demand::try_from(Options {
            bucket,
            ..self.options
        })?;
        demand.validate()?;
        Ok(demand)
    }

    fn build(&self) -> Result<Request, Failure> {
        let demand = self.demand();
        let demand = demand.map_err(|error| Failure::invalid(&error.to_string()))?;
        let mut request = Request::from_demand(demand)
            .interface(&self.interface)
            .name(&self.name);
        request = self.flows.iter().copied().fold(request, Request::pattern);
        request = self.who.iter().cloned().fold(request, Request::who);
        if self.incoming {
            request = request.incoming();
        }
        if self.watch_sockets {
            request = request.watch_sockets();
        }
        Ok(request)
    }
}

unsafe fn changeable<'a>(request: *mut qos_request) -> Result<&'a mut qos_request, Failure> {
    unsafe { request.as_mut() }.ok_or_else(|| Failure::invalid("the request is null"))
}

/// Makes an empty request. With no flow and no sender, it covers the sockets that are attached.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_request_new(out: *mut *mut qos_request) -> c_int {
    unsafe { create(out, || Ok(qos_request::default())) }
}

/// Sets an option, or with a null `value` gives it its default. Names and values are those of the
/// flags of `qos reserve`, such as "rate" and "2mbit":
///
/// - What it gets: "rate", "delay", "limit", "service", "priority", "min-rate", "burst", "peak",
///   "min-packet", "max-packet" and "reserved-rate".
/// - Whose packets: one of "pid", "unit", "cgroup" and "netns". The last that is set counts.
/// - "incoming" and "watch-sockets", which are "true" or "false"; "interface"; and "name".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_request_set(
    request: *mut qos_request,
    option: *const c_char,
    value: *const c_char,
) -> c_int {
    report(|| unsafe {
        let option: Option<String> = parsed(option)?;
        let option = option.ok_or_else(|| Failure::invalid("the option is null"))?;
        let value: Option<String> = parsed(value)?;
        let outcome = changeable(request)?.set(&option, value.as_deref());
        outcome.map_err(|cause| Failure::invalid(&format!("{option:?}: {cause}")))
    })
}

/// Adds a flow, which is written as for qos_reserve_flow(). `from` and `to` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_request_add_flow(
    request: *mut qos_request,
    proto: *const c_char,
    from: *const c_char,
    to: *const c_char,
) -> c_int {
    report(|| unsafe {
        let protocol: Option<ProtocolPattern> = parsed(proto)?;
        let protocol = protocol.ok_or_else(|| Failure::invalid("the protocol is null"))?;
        let from: EndpointPattern = parsed(from)?.unwrap_or_default();
        let to: EndpointPattern = parsed(to)?.unwrap_or_default();
        changeable(request)?
            .flows
            .push(FlowPattern::new(protocol, from, to));
        Ok(())
    })
}

/// Asks for it. If `fd` is a connected socket, its flow is covered too, or with "incoming" the
/// flow that it receives; else give -1. The request can be used again.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_request_reserve(
    request: *const qos_request,
    fd: c_int,
    out: *mut *mut qos_reservation,
) -> c_int {
    unsafe {
        create(out, || {
            let mut request = given(request)?.build()?;
            if let Ok(socket) = borrow(fd) {
                request = request.flow_of(socket);
            }
            Ok(qos_reservation(request.reserve()?))
        })
    }
}

/// Changes what a reservation gets to what the request says. Which packets it covers, and its
/// name, stay. A refusal leaves it as it was.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_request_modify(
    request: *const qos_request,
    reservation: *const qos_reservation,
) -> c_int {
    report(|| unsafe {
        given(reservation)?.0.modify_to(&given(request)?.build()?)?;
        Ok(())
    })
}

/// Frees a request. What was reserved with it stays.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_request_free(request: *mut qos_request) {
    unsafe { destroy(request) }
}
