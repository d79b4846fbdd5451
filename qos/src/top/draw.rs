//! One frame: the links and their queues, the reservations, the chosen row in full, and the keys.

use std::ops::Range;

use qos_daemon::terminal::{columns, wrap};
use qos_proto::v1::{self, Health};
use ratatui::{
    Frame,
    layout::{Constraint, Layout, Rect},
    style::{Color, Style, Stylize},
    text::{Line, Span},
    widgets::{Paragraph, Row, Table},
};

use super::{
    figures::{history, pool_use, short, short_delay},
    meter::{Key, Meter, Series},
    view::{Order, Pane, View, label},
};
use crate::{
    status::words::{self, micros, place, service, subject, troubles},
    table::NONE,
};

/// The lines for the chosen row, on a screen that has at least [`TALL`].
const DETAIL_LINES: u16 = 4;
const TALL: u16 = 16;
/// The columns that both panes have, after the name and before the history.
const FIGURE_WIDTHS: [u16; 5] = [6, 6, 7, 7, 7];
const SHORTEST_HISTORY: u16 = 8;
const LONGEST_HISTORY: u16 = 60;
/// The history gets this part of the screen's width.
const HISTORY_PART: u16 = 5;
const NARROWEST_NAME: u16 = 16;

/// The widths of the columns that depend on the screen's.
#[derive(Clone, Copy)]
struct Widths {
    name: u16,
    history: u16,
}

impl Widths {
    fn of(screen: Rect) -> Self {
        let figures: u16 = FIGURE_WIDTHS.iter().map(|width| width + 1).sum();
        let left = screen.width.saturating_sub(figures + 1);
        let history = (screen.width / HISTORY_PART).clamp(SHORTEST_HISTORY, LONGEST_HISTORY);
        let history = history.min(left.saturating_sub(NARROWEST_NAME));
        let name = left - history;
        Self { name, history }
    }

    fn constraints(self) -> impl Iterator<Item = Constraint> {
        let all = [self.name].into_iter().chain(FIGURE_WIDTHS);
        all.chain([self.history]).map(Constraint::Length)
    }
}

/// One row of either pane.
struct Entry<'a> {
    name: String,
    series: &'a Series,
    /// The rate that it may have, if it has one of its own.
    allowed_bps: Option<u64>,
    /// That is less than it asked for.
    is_shrunk: bool,
    /// The rate of a full bar in its history.
    scale_bps: u64,
    delay: String,
    /// What is free, or its health.
    verdict: Span<'static>,
    colour: Color,
}

impl Entry<'_> {
    fn row(self, widths: Widths) -> Row<'static> {
        let figure = |text: String| Line::from(text).right_aligned();
        let bars = history(self.series, self.scale_bps, widths.history.into());
        Row::new([
            Line::from(shorten(self.name, widths.name.into())),
            figure(short(self.series.bps())),
            match self.allowed_bps.map(short) {
                Some(rate) if self.is_shrunk => figure(format!("↓{rate}")).yellow(),
                rate => figure(rate.unwrap_or(NONE.into())),
            },
            figure(self.delay),
            figure(short(self.series.drops_per_second)),
            Line::from(self.verdict).right_aligned(),
            Line::from(bars.fg(self.colour)),
        ])
    }
}

fn shorten(mut text: String, width: usize) -> String {
    if columns(&text) > width {
        while columns(&text) >= width && text.pop().is_some() {}
        text.push('…');
    }
    text
}

fn colour(health: Health) -> Color {
    match health {
        Health::Kept => Color::Green,
        Health::Overrun => Color::Yellow,
        Health::Broken => Color::Red,
        Health::Idle | Health::Unspecified => Color::Reset,
    }
}

/// A row of the upper pane.
#[derive(Clone, Copy)]
struct LinkRow<'a> {
    link: &'a v1::Interface,
    /// `None` is the link as a whole.
    queue: Option<&'a v1::Queue>,
}

impl LinkRow<'_> {
    fn key(&self) -> Key {
        match self.queue {
            Some(queue) => Key::queue(self.link, queue),
            None => Key::link(self.link),
        }
    }

    fn row(&self, meter: &Meter, widths: Widths) -> Row<'static> {
        let series = meter.series(&self.key());
        let whole = Entry {
            name: self.link.name.clone(),
            series,
            allowed_bps: Some(words::rate_in_force(self.link)),
            is_shrunk: false,
            scale_bps: self.link.ceiling_bps.max(self.link.bandwidth_bps),
            delay: String::new(),
            verdict: match self.link.suspended.as_str() {
                "" => "".into(),
                _ => "down".red(),
            },
            colour: Color::Cyan,
        };
        let Some(queue) = self.queue else {
            return whole.row(widths).bold();
        };
        let entry = Entry {
            name: format!("  {}", queue.name),
            allowed_bps: Some(queue.reserved_bps).filter(|&bps| bps > 0),
            delay: short_delay(series),
            verdict: queue.grantable_bps.map_or(NONE.into(), short).into(),
            colour: Color::Blue,
            ..whole
        };
        entry.row(widths)
    }

    fn detail(&self, meter: &Meter) -> Vec<String> {
        let mut lines = vec![words::link_summary(self.link)];
        if !self.link.suspended.is_empty() {
            lines.push(format!("It is out of service: {}", self.link.suspended));
        }
        if let Some(queue) = self.queue {
            let counters = meter.series(&self.key()).counters;
            lines.push(format!(
                "{}: {} packets sent, {} dropped, {} waiting",
                queue.name,
                counters.sent_packets,
                counters.dropped_packets,
                counters.backlog_packets
            ));
        }
        lines
    }
}

/// Each link and its queues. Where they are more than `room`, queues that were never used go.
fn link_rows(status: &v1::StatusResponse, room: usize) -> Vec<LinkRow<'_>> {
    let mut rows = Vec::new();
    for link in &status.interfaces {
        let queues = link.queues.iter().map(Some);
        rows.extend(
            [None]
                .into_iter()
                .chain(queues)
                .map(|queue| LinkRow { link, queue }),
        );
    }
    if rows.len() > room {
        let is_used = |queue: &v1::Queue| queue.counters.is_some_and(|all| all.sent_packets > 0);
        rows.retain(|row| row.queue.is_none_or(is_used));
    }
    rows
}

fn reservation_row(
    one: &v1::Reservation,
    meter: &Meter,
    name: String,
    widths: Widths,
) -> Row<'static> {
    let series = meter.series(&Key::Reservation(one.handle));
    let allowed_bps = words::allowed_bps(one);
    let colour = colour(one.health());
    let entry = Entry {
        name,
        series,
        allowed_bps,
        is_shrunk: words::demand(one).reserved_rate() < words::requested(one).reserved_rate(),
        scale_bps: allowed_bps.unwrap_or(0),
        delay: short_delay(series),
        verdict: one.health().word().fg(colour),
        colour,
    };
    entry.row(widths)
}

fn reservation_detail(one: &v1::Reservation) -> Vec<String> {
    let mut terms = format!("{} on {}", service(one), place(one));
    if one.delay_bound_us > 0 {
        terms += &format!(", delay bound {}", micros(Some(one.delay_bound_us)));
    }
    if one.suspended.is_empty() && one.pool_bytes > 0 {
        terms += &format!(", pool {} full", pool_use(one));
    }
    let mut lines = vec![format!("{}: {}", one.handle, subject(one)), terms];
    lines.extend(
        troubles(one)
            .iter()
            .map(|trouble| format!("It is {trouble}")),
    );
    lines
}

/// A pane's heading. `sorted_by` is the title to mark.
fn heading(
    name: &str,
    shown: &Range<usize>,
    all: usize,
    verdict: &str,
    sorted_by: &str,
) -> Row<'static> {
    let mut first = Line::from(name.to_owned());
    if shown.len() < all {
        first.push_span(format!(" {}-{}/{all}", shown.start + 1, shown.end));
    }
    let figures = ["BIT/S", "OF", "DELAY", "DROPS/S", verdict].map(|title| {
        let style = match title == sorted_by {
            true => Style::new().bold().underlined(),
            false => Style::new(),
        };
        Line::from(Span::styled(title.to_owned(), style)).right_aligned()
    });
    let titles = [first].into_iter().chain(figures);
    Row::new(titles.chain(["HISTORY".into()])).reversed()
}

fn mark_chosen(row: Row<'static>, is_chosen: bool) -> Row<'static> {
    if is_chosen { row.underlined() } else { row }
}

fn draw_links(frame: &mut Frame, area: Rect, rows: &[LinkRow], meter: &Meter, view: &mut View) {
    let widths = Widths::of(area);
    let keys: Vec<_> = rows.iter().map(LinkRow::key).collect();
    let shown = view
        .links
        .place(&keys, area.height.saturating_sub(1).into());
    let heading = heading("LINK, QUEUE", &shown, rows.len(), "FREE", "");
    let body = shown.map(|at| {
        let is_chosen = view.focus == Pane::Links && at == view.links.row;
        mark_chosen(rows[at].row(meter, widths), is_chosen)
    });
    frame.render_widget(Table::new(body, widths.constraints()).header(heading), area);
}

fn draw_reservations(
    frame: &mut Frame,
    area: Rect,
    all: &[&v1::Reservation],
    meter: &Meter,
    view: &mut View,
) {
    let widths = Widths::of(area);
    let keys: Vec<_> = all.iter().map(|one| Key::Reservation(one.handle)).collect();
    let shown = view
        .reservations
        .place(&keys, area.height.saturating_sub(1).into());
    let sorted_by = match view.order {
        Order::Rate => "BIT/S",
        Order::Delay => "DELAY",
        Order::Drops => "DROPS/S",
        Order::Health => "HEALTH",
        Order::Handle | Order::Name => "",
    };
    let heading = heading("RESERVATION", &shown, all.len(), "HEALTH", sorted_by);
    let highest = all.iter().map(|one| one.handle).max().unwrap_or(0);
    let digits = highest.to_string().len();
    let mut body = Vec::new();
    for at in shown {
        let one = all[at];
        let name = format!(
            "{:>digits$} {:3} {}",
            one.handle,
            words::direction(one),
            label(one)
        );
        let is_chosen = view.focus == Pane::Reservations && at == view.reservations.row;
        body.push(mark_chosen(
            reservation_row(one, meter, name, widths),
            is_chosen,
        ));
    }
    if all.is_empty() {
        body.push(Row::new(["no reservations"]));
    }
    frame.render_widget(Table::new(body, widths.constraints()).header(heading), area);
}

fn keys(view: &View) -> Line<'static> {
    let sort = format!("sort: {}", view.order.word());
    let reverse = if view.is_reversed {
        "reversed"
    } else {
        "reverse"
    };
    let all = [
        ("q", "quit"),
        ("s", &sort),
        ("r", reverse),
        ("↑↓ PgUp PgDn", "scroll"),
        ("Tab", "other pane"),
    ];
    let spans = all
        .iter()
        .flat_map(|&(key, action)| [key.bold(), format!(" {action}   ").into()]);
    spans.collect()
}

pub fn draw(frame: &mut Frame, meter: &Meter, view: &mut View) {
    let screen = frame.area();
    let detail_lines = if screen.height >= TALL {
        DETAIL_LINES
    } else {
        0
    };
    let [panes, detail, footer] = screen.layout(&Layout::vertical([
        Constraint::Fill(1),
        Constraint::Length(detail_lines),
        Constraint::Length(1),
    ]));
    frame.render_widget(keys(view), footer);
    let text = |lines: &[String]| {
        let width = usize::from(screen.width.max(NARROWEST_NAME));
        Paragraph::new(wrap(&lines.join("\n"), width))
    };
    if let Some(error) = &meter.error {
        let lines = [error.clone(), "Waiting for the manager.".into()];
        return frame.render_widget(text(&lines).red(), panes);
    }

    // The links may take half of the lines, and what the reservations leave of the rest. Each
    // pane has a heading, and a line is left after it.
    let reservations = view.sorted(meter);
    let lines = usize::from(panes.height).saturating_sub(4);
    let room = lines
        .saturating_sub(reservations.len().max(1))
        .max(lines.div_ceil(2));
    let links = link_rows(&meter.status, room);
    let [upper, lower, _] = panes.layout(
        &Layout::vertical([
            Constraint::Length(links.len().min(room) as u16 + 1),
            Constraint::Fill(1),
            Constraint::Length(0),
        ])
        .spacing(1),
    );
    draw_links(frame, upper, &links, meter, view);
    draw_reservations(frame, lower, &reservations, meter, view);

    let chosen = match view.focus {
        Pane::Links => links.get(view.links.row).map(|row| row.detail(meter)),
        Pane::Reservations => {
            (reservations.get(view.reservations.row)).map(|one| reservation_detail(one))
        }
    };
    frame.render_widget(text(&chosen.unwrap_or_default()), detail);
}
