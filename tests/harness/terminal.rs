//! A program on a terminal of 80 by 24, as a user sees it.

use std::{
    fs::{File, OpenOptions},
    io::{self, Read, Write},
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::{fs::OpenOptionsExt, process::CommandExt},
    },
    process::{Child, Command},
    sync::{Arc, Mutex},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use nix::{
    fcntl::OFlag,
    pty::{grantpt, posix_openpt, ptsname_r, unlockpt},
    unistd::setsid,
};

const ROWS: u16 = 24;
const COLUMNS: u16 = 80;
/// The demo takes a while.
const LONGEST_RUN: Duration = Duration::from_secs(60);

/// Dropping it kills the program.
pub struct Terminal {
    label: String,
    child: Child,
    keyboard: File,
    written: Arc<Mutex<Vec<u8>>>,
    reader: JoinHandle<()>,
}

impl Terminal {
    /// Starts `command` in a session of its own, with the terminal for all three streams.
    pub fn start(mut command: Command) -> Self {
        let master = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC).unwrap();
        grantpt(&master).unwrap();
        unlockpt(&master).unwrap();
        let mut options = OpenOptions::new();
        options.read(true).write(true).custom_flags(libc::O_NOCTTY);
        let slave = options.open(ptsname_r(&master).unwrap()).unwrap();
        let keyboard = File::from(OwnedFd::from(master));
        set_size(&keyboard, ROWS, COLUMNS);

        let label = format!("{:?}", command.get_args().collect::<Vec<_>>());
        command.env("TERM", "xterm").env_remove("NO_COLOR");
        command.stdin(slave.try_clone().unwrap());
        command.stdout(slave.try_clone().unwrap()).stderr(slave);
        // SAFETY: the closure makes two system calls, of which neither takes a pointer.
        unsafe {
            command.pre_exec(|| {
                setsid()?;
                match libc::ioctl(libc::STDIN_FILENO, libc::TIOCSCTTY, 0) {
                    0 => Ok(()),
                    _ => Err(io::Error::last_os_error()),
                }
            })
        };
        let child = command.spawn().unwrap();

        let written = Arc::<Mutex<Vec<u8>>>::default();
        let collected = written.clone();
        let mut output = keyboard.try_clone().unwrap();
        let reader = thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(len @ 1..) = output.read(&mut buffer) {
                collected.lock().unwrap().extend(&buffer[..len]);
            }
        });
        Self {
            label,
            child,
            keyboard,
            written,
            reader,
        }
    }

    pub fn press(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    pub fn resize(&self, rows: u16, columns: u16) {
        set_size(&self.keyboard, rows, columns);
    }

    fn replay(&self, rows: u16, columns: u16) -> vt100::Screen {
        let mut parser = vt100::Parser::new(rows, columns, 0);
        parser.process(&self.written.lock().unwrap());
        parser.screen().clone()
    }

    /// All that it has printed, without colours, and with each line as long as it was written.
    pub fn text(&self) -> String {
        self.replay(500, 5 * COLUMNS).contents()
    }

    /// Waits until the screen passes `check`, and returns it.
    #[track_caller]
    pub fn wait_for_screen(
        &self,
        what: &str,
        mut check: impl FnMut(&vt100::Screen) -> bool,
    ) -> vt100::Screen {
        let passing = || Some(self.replay(ROWS, COLUMNS)).filter(&mut check);
        match qos_lab::wait_for(what, passing) {
            Ok(screen) => screen,
            Err(error) => panic!("{error}:\n{}", self.replay(ROWS, COLUMNS).contents()),
        }
    }

    /// Waits until it has printed `words`, wherever the lines break.
    #[track_caller]
    pub fn says(&self, words: &str) -> &Self {
        let unwrapped = || self.text().split_whitespace().collect::<Vec<_>>().join(" ");
        let said = qos_lab::wait_for(words, || unwrapped().contains(words).then_some(()));
        assert!(
            said.is_ok(),
            "no {words:?} from {}:\n{}",
            self.label,
            self.text()
        );
        self
    }

    /// Asserts that it has printed something, and no line that the terminal had to break.
    #[track_caller]
    pub fn fits(&self) -> &Self {
        let text = self.text();
        let widest = text.lines().map(|line| line.chars().count()).max();
        assert!(
            widest.is_some_and(|widest| widest <= COLUMNS.into()),
            "{} takes {widest:?} columns:\n{text}",
            self.label
        );
        self
    }

    /// Waits for the end of the program and of its output, and asserts its exit status.
    #[track_caller]
    pub fn exits(&mut self, code: i32) -> &Self {
        let start = Instant::now();
        while !self.reader.is_finished() {
            assert!(
                start.elapsed() < LONGEST_RUN,
                "{} goes on:\n{}",
                self.label,
                self.text()
            );
            thread::sleep(Duration::from_millis(2));
        }
        let status = self.child.wait().unwrap();
        assert_eq!(
            status.code(),
            Some(code),
            "{}:\n{}",
            self.label,
            self.text()
        );
        self
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn set_size(terminal: &File, rows: u16, columns: u16) {
    let size = libc::winsize {
        ws_row: rows,
        ws_col: columns,
        ws_xpixel: 0,
        ws_ypixel: 0,
    };
    // SAFETY: the call reads one `winsize`.
    let outcome = unsafe { libc::ioctl(terminal.as_raw_fd(), libc::TIOCSWINSZ, &size) };
    assert_eq!(outcome, 0);
}
