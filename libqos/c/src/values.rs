//! Results, specifications and addresses.

use std::{
    cell::RefCell,
    ffi::{CStr, CString, c_char, c_int},
    fmt::Display,
    net::{Ipv4Addr, SocketAddr},
    str::FromStr,
    time::Duration,
};

use libc::{sockaddr, sockaddr_storage};
use libqos::{Bytes, Endpoint, Error, ErrorKind, Flowspec, Rate, Rspec, Tspec};
use socket2::{SockAddr, SockAddrStorage};

/// Success. Every other result is negative, and qos_error() then has it in words.
pub const QOS_OK: c_int = 0;
/// Any failure that has no result of its own.
pub const QOS_FAILED: c_int = -1;
/// The request makes no sense.
pub const QOS_INVALID: c_int = -2;
/// Admission control said no.
pub const QOS_REFUSED: c_int = -3;
/// This user may not do that.
pub const QOS_DENIED: c_int = -4;
/// A daemon is not running, or does not answer.
pub const QOS_UNAVAILABLE: c_int = -5;

/// A rate and a delay bound. Traffic is held to the reservation.
pub const QOS_GUARANTEED: u32 = 0;
/// Service as on a lightly loaded link. Excess traffic is best effort.
pub const QOS_CONTROLLED_LOAD: u32 = 1;

/// What to reserve. Only rate_bps is needed: a field left at 0 takes its default.
/// Rates and sizes count IP datagrams.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub struct qos_spec {
    /// The token rate, r.
    pub rate_bps: u64,
    /// The bucket depth, b.
    pub burst_bytes: u64,
    /// The peak rate, p.
    pub peak_bps: u64,
    /// Guaranteed service: R.
    pub reserved_rate_bps: u64,
    /// Guaranteed service: S.
    pub slack_us: u64,
    /// The minimum policed unit, m.
    pub min_packet_bytes: u32,
    /// The largest datagram, M.
    pub max_packet_bytes: u32,
    /// QOS_GUARANTEED or QOS_CONTROLLED_LOAD.
    pub service: u32,
}

/// A result code and its words.
pub struct Failure(c_int, String);

impl Failure {
    pub fn invalid(message: &str) -> Self {
        Self(QOS_INVALID, message.into())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match error.kind() {
            ErrorKind::Refused => QOS_REFUSED,
            ErrorKind::Invalid => QOS_INVALID,
            ErrorKind::Denied => QOS_DENIED,
            ErrorKind::Unavailable => QOS_UNAVAILABLE,
            _ => QOS_FAILED,
        };
        Self(code, error.to_string())
    }
}

thread_local! {
    static LAST: RefCell<CString> = RefCell::default();
}

/// Why this thread's last failed call failed. The text lasts until its next failure.
#[unsafe(no_mangle)]
pub extern "C" fn qos_error() -> *const c_char {
    LAST.with_borrow(|text| text.as_ptr())
}

pub fn text(message: &str) -> CString {
    CString::new(message).unwrap_or_default()
}

pub fn report(work: impl FnOnce() -> Result<(), Failure>) -> c_int {
    work().map_or_else(
        |Failure(code, message)| {
            LAST.set(text(&message));
            code
        },
        |()| QOS_OK,
    )
}

pub unsafe fn given<'a, T>(pointer: *const T) -> Result<&'a T, Failure> {
    unsafe { pointer.as_ref() }.ok_or_else(|| Failure::invalid("a pointer is null"))
}

/// Reads a value from a C string, unless that is null.
pub unsafe fn parsed<T: FromStr<Err: Display>>(text: *const c_char) -> Result<Option<T>, Failure> {
    if text.is_null() {
        return Ok(None);
    }
    let value = unsafe { CStr::from_ptr(text) }.to_string_lossy().parse();
    value
        .map(Some)
        .map_err(|error| Failure::invalid(&format!("{error}")))
}

/// Makes an object, and gives it to the caller through `out`.
pub unsafe fn create<T>(out: *mut *mut T, make: impl FnOnce() -> Result<T, Failure>) -> c_int {
    report(|| unsafe {
        given(out.cast_const().cast::<u8>())?;
        out.write(std::ptr::null_mut());
        out.write(Box::into_raw(Box::new(make()?)));
        Ok(())
    })
}

pub unsafe fn destroy<T>(object: *mut T) {
    if !object.is_null() {
        drop(unsafe { Box::from_raw(object) });
    }
}

impl qos_spec {
    pub(crate) fn flowspec(&self) -> Result<Flowspec, Failure> {
        let or = |value: u64, default: u64| if value == 0 { default } else { value };
        let default = Tspec::new(Rate::from_bps(self.rate_bps));
        let max_packet = or(self.max_packet_bytes.into(), default.max_packet.into()) as u32;
        let tspec = Tspec {
            burst: Bytes::new(or(
                self.burst_bytes,
                default.burst.get().max(max_packet.into()),
            )),
            peak: (self.peak_bps != 0).then_some(Rate::from_bps(self.peak_bps)),
            min_packet: or(
                self.min_packet_bytes.into(),
                default.min_packet.min(max_packet).into(),
            ) as u32,
            max_packet,
            ..default
        };
        let rspec = Rspec {
            rate: Rate::from_bps(or(self.reserved_rate_bps, self.rate_bps)),
            slack: Duration::from_micros(self.slack_us),
        };
        match self.service {
            QOS_GUARANTEED => Ok(Flowspec::Guaranteed(tspec, rspec)),
            QOS_CONTROLLED_LOAD => Ok(Flowspec::ControlledLoad(tspec)),
            _ => Err(Failure::invalid("the service is unknown")),
        }
    }
}

impl From<Flowspec> for qos_spec {
    fn from(flowspec: Flowspec) -> Self {
        let (tspec, (service, reserved, slack)) = (
            flowspec.tspec(),
            match flowspec {
                Flowspec::Guaranteed(_, rspec) => (QOS_GUARANTEED, rspec.rate, rspec.slack),
                Flowspec::ControlledLoad(_) => (QOS_CONTROLLED_LOAD, Rate::ZERO, Duration::ZERO),
            },
        );
        Self {
            rate_bps: tspec.rate.bps(),
            burst_bytes: tspec.burst.get(),
            peak_bps: tspec.peak.map_or(0, Rate::bps),
            reserved_rate_bps: reserved.bps(),
            slack_us: slack.as_micros() as u64,
            min_packet_bytes: tspec.min_packet,
            max_packet_bytes: tspec.max_packet,
            service,
        }
    }
}

/// Its family tells its length.
pub unsafe fn socket_address(address: *const sockaddr) -> Result<SockAddr, Failure> {
    let len = match c_int::from(unsafe { given(address) }?.sa_family) {
        libc::AF_INET => size_of::<libc::sockaddr_in>(),
        libc::AF_INET6 => size_of::<libc::sockaddr_in6>(),
        _ => return Err(Failure::invalid("an address is neither IPv4 nor IPv6")),
    };
    let mut storage = SockAddrStorage::zeroed();
    unsafe {
        address.cast::<u8>().copy_to(
            std::ptr::from_mut(storage.view_as::<sockaddr_storage>()).cast(),
            len,
        );
        Ok(SockAddr::new(storage, len as _))
    }
}

pub unsafe fn endpoint(address: *const sockaddr) -> Result<Endpoint, Failure> {
    Ok(unsafe { socket_address(address) }?
        .as_socket()
        .map(Endpoint::from)
        .unwrap_or_default())
}

pub fn storage(endpoint: Endpoint) -> sockaddr_storage {
    let address = SocketAddr::new(
        endpoint.address.unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
        endpoint.port.unwrap_or(0),
    );
    unsafe { *SockAddr::from(address).as_storage().view_as() }
}
