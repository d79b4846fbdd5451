//! The terminal: taking it, reading its keys, and giving it back however the program ends.

use std::{
    env,
    io::{self, IsTerminal, stdin, stdout},
    mem::ManuallyDrop,
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, raise};
use ratatui::{
    DefaultTerminal, TerminalOptions, Viewport,
    crossterm::{
        cursor::Show,
        event::{self, Event, KeyCode, KeyEvent, KeyModifiers},
        execute,
        terminal::{Clear, ClearType, EnterAlternateScreen, window_size},
    },
    layout::Rect,
};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc::{self, Sender},
};

use super::{Reading, draw::draw, meter::Meter, view::View};

/// For a terminal that does not know its size, such as a serial line.
const USUAL_SIZE: Rect = Rect::new(0, 0, 80, 24);
/// What would end the program with no clean-up, besides the signals that every command handles.
const FATAL_SIGNALS: [Signal; 4] = [
    Signal::SIGQUIT,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGALRM,
];

#[derive(Clone, Copy)]
enum Command {
    Key(KeyCode),
    Redraw,
    Repaint,
    Suspend,
    Quit,
}

impl Command {
    /// In raw mode the keys for signals come as keys.
    fn of(key: KeyEvent) -> Self {
        match (key.code, key.modifiers.contains(KeyModifiers::CONTROL)) {
            (KeyCode::Char('q' | 'Q') | KeyCode::Esc, _) => Self::Quit,
            // A terminal sends the same byte for Ctrl-\ and Ctrl-4.
            (KeyCode::Char('c' | 'd' | '4'), true) => Self::Quit,
            (KeyCode::Char('z'), true) => Self::Suspend,
            (KeyCode::Char('l'), true) => Self::Repaint,
            (code, _) => Self::Key(code),
        }
    }
}

/// The terminal's other screen, in raw mode, until this is dropped or the program panics.
struct Screen {
    /// Its own `drop` panics if the terminal has gone.
    terminal: ManuallyDrop<DefaultTerminal>,
}

impl Screen {
    fn enter() -> io::Result<Self> {
        let has_size = window_size().is_ok_and(|size| size.columns > 0 && size.rows > 0);
        let viewport = match has_size {
            true => Viewport::Fullscreen,
            false => Viewport::Fixed(USUAL_SIZE),
        };
        let terminal = ratatui::try_init_with_options(TerminalOptions { viewport });
        let terminal = ManuallyDrop::new(terminal.inspect_err(|_| leave())?);
        let screen = Self { terminal };
        execute!(stdout(), EnterAlternateScreen, Clear(ClearType::All))?;
        Ok(screen)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        leave();
    }
}

fn leave() {
    let _ = execute!(stdout(), Show);
    let _ = ratatui::try_restore();
}

pub fn is_available() -> bool {
    let is_dumb = env::var_os("TERM").is_some_and(|name| name == "dumb");
    stdin().is_terminal() && stdout().is_terminal() && !is_dumb
}

fn forward_keys(commands: Sender<Command>) {
    thread::spawn(move || {
        loop {
            let command = match event::read() {
                Ok(Event::Key(key)) => Command::of(key),
                Ok(_) => Command::Redraw,
                Err(_) => Command::Quit,
            };
            if commands.blocking_send(command).is_err() {
                return;
            }
        }
    });
}

fn forward_signal(which: Signal, command: Command, commands: Sender<Command>) -> io::Result<()> {
    let mut arrivals = signal(SignalKind::from_raw(which as i32))?;
    tokio::spawn(async move {
        while arrivals.recv().await.is_some() && commands.send(command).await.is_ok() {}
    });
    Ok(())
}

/// A task of its own asks the manager, so that the keys work while that is slow to answer.
fn forward_readings(interval: Duration, readings: Sender<Reading>) {
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(interval).await;
            if readings.send(Reading::take().await).await.is_err() {
                return;
            }
        }
    });
}

/// Why the screen was left.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Quit,
    /// It has shown as many updates as were asked for.
    Counted,
}

/// Shows `meter` and keeps it up to date, `count` times or until the user has seen enough.
pub async fn run(meter: &mut Meter, interval: Duration, count: Option<u64>) -> Result<Ending> {
    const FAILED: &str = "cannot draw on the terminal; `qos top | cat` prints plain tables";
    let (reading_sender, mut readings) = mpsc::channel(1);
    let (command_sender, mut commands) = mpsc::channel(1);
    for fatal in FATAL_SIGNALS {
        forward_signal(fatal, Command::Quit, command_sender.clone())?;
    }
    forward_signal(Signal::SIGTSTP, Command::Suspend, command_sender.clone())?;
    forward_readings(interval, reading_sender);

    let mut screen = Screen::enter().context(FAILED)?;
    forward_keys(command_sender);
    let mut view = View::default();
    let mut updates = 0;
    loop {
        let drawn = screen.terminal.draw(|frame| draw(frame, meter, &mut view));
        drawn.context(FAILED)?;
        if count == Some(updates) {
            return Ok(Ending::Counted);
        }
        let command = tokio::select! {
            Some(reading) = readings.recv() => {
                meter.record(reading);
                updates += 1;
                Command::Redraw
            }
            command = commands.recv() => command.unwrap_or(Command::Quit),
        };
        match command {
            Command::Key(key) => view.handle_key(key),
            Command::Redraw => {}
            Command::Repaint => {
                drop(screen);
                screen = Screen::enter().context(FAILED)?;
            }
            Command::Suspend => {
                drop(screen);
                raise(Signal::SIGSTOP)?;
                screen = Screen::enter().context(FAILED)?;
            }
            Command::Quit => return Ok(Ending::Quit),
        }
    }
}
