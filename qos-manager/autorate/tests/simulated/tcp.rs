//! A bulk sender with CUBIC's window (RFC 9438). It counts packets, and sends none twice.

const BETA: f64 = 0.7;
const C: f64 = 0.4;
/// What Reno would add in each round trip, with this β.
const RENO_GROWTH: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);
const TIMEOUT: f64 = 1.0;

#[derive(Default)]
pub struct Tcp {
    window: f64,
    reno: f64,
    /// The window at the last loss, and its time. There is none in the first slow start.
    peak: Option<(f64, f64)>,
    next: u64,
    expected: u64,
    /// The loss of a packet before this one has been answered.
    recovered: u64,
    heard_at: f64,
}

impl Tcp {
    /// The number of the next packet, if the window has room for it.
    pub fn poll(&mut self, now: f64) -> Option<u64> {
        if now - self.heard_at > TIMEOUT && self.next > self.expected {
            self.expected = self.next;
            self.heard_at = now;
            self.peak = Some((self.window, now));
            self.reno = BETA * self.window;
            self.window = 0.0;
        }
        self.window = self.window.max(2.0);
        let has_room = (self.next - self.expected) as f64 + 1.0 <= self.window;
        self.next += u64::from(has_room);
        has_room.then(|| self.next - 1)
    }

    pub fn handle_ack(&mut self, now: f64, number: u64) {
        self.heard_at = now;
        if number < self.expected {
            return;
        }
        if number > self.expected && self.expected >= self.recovered {
            self.peak = Some((self.window, now));
            self.window *= BETA;
            self.reno = self.window;
            self.recovered = self.next;
        }
        self.expected = number + 1;
        let Some((peak, then)) = self.peak else {
            self.window += 1.0;
            return;
        };
        if self.window < BETA * peak {
            self.window += 1.0;
            return;
        }
        let plateau = (peak * (1.0 - BETA) / C).cbrt();
        let cubic = peak + C * (now - then - plateau).powi(3);
        self.reno += RENO_GROWTH / self.window;
        let target = cubic.max(self.reno).clamp(self.window, 1.5 * self.window);
        self.window += (target - self.window) / self.window;
    }
}
