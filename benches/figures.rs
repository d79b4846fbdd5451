//! Taking turns among contenders, and showing the median and the spread of each.

use std::{fmt, fs, path::Path};

use crate::plot::{self, Panel};

/// The values of one measure, one for each round.
#[derive(Debug, Clone, Default)]
pub struct Sample(pub Vec<f64>);

impl Sample {
    pub fn at(&self, fraction: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let rank = (sorted.len() - 1) as f64 * fraction;
        sorted[if fraction < 0.5 {
            rank.floor()
        } else {
            rank.ceil()
        } as usize]
    }

    /// The ratio in each round, so that what slows a whole round cancels out.
    pub fn over(&self, baseline: &Self) -> Self {
        Self(
            self.0
                .iter()
                .zip(&baseline.0)
                .map(|(own, base)| own / base)
                .collect(),
        )
    }
}

/// The median, and in brackets the quartiles, to three figures.
impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, low, high] = [0.5, 0.25, 0.75].map(|fraction| self.at(fraction));
        let digits = (2.0 - median.abs().log10().floor()).clamp(0.0, 3.0) as usize;
        write!(f, "{median:.digits$} ({low:.digits$} to {high:.digits$})")
    }
}

/// Runs each contender once in each round, starting with another each time. It returns each
/// contender's sample of each measure.
pub fn interleave<C, const N: usize>(
    rounds: usize,
    contenders: &mut [C],
    mut measure: impl FnMut(&mut C) -> [f64; N],
) -> Vec<[Sample; N]> {
    let mut samples = vec![[(); N].map(|()| Sample::default()); contenders.len()];
    for round in 0..rounds {
        for turn in 0..contenders.len() {
            let at = (round + turn) % contenders.len();
            for (sample, value) in samples[at].iter_mut().zip(measure(&mut contenders[at])) {
                sample.0.push(value);
            }
        }
    }
    samples
}

/// Starts a Markdown table.
pub fn heading(cells: &str) {
    println!(
        "\n| {cells} |\n|{}",
        "---|".repeat(cells.split('|').count())
    );
}

pub fn row(cells: &[&dyn fmt::Display]) {
    println!(
        "|{}",
        cells
            .iter()
            .map(|cell| format!(" {cell} |"))
            .collect::<String>()
    );
}

pub fn save_plot(name: &str, panels: &[Panel]) {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("plots");
    fs::create_dir_all(&folder).unwrap();
    plot::write(&folder.join(name), panels).unwrap();
    println!("\nThe plot is {}", folder.join(name).display());
}
