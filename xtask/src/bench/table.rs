//! Results as Markdown, ready for the manual.

/// Repeated measurements of one thing.
#[derive(Clone, Default)]
pub(super) struct Samples(Vec<f64>);

impl From<Vec<f64>> for Samples {
    fn from(mut samples: Vec<f64>) -> Self {
        samples.sort_by(f64::total_cmp);
        Self(samples)
    }
}

impl Samples {
    pub(super) fn push(&mut self, sample: f64) {
        self.0.insert(self.0.partition_point(|&other| other < sample), sample);
    }

    pub(super) fn median(&self) -> f64 {
        (self.0[self.0.len() / 2] + self.0[(self.0.len() - 1) / 2]) / 2.0
    }

    /// The sample that this share of them does not exceed.
    pub(super) fn quantile(&self, share: f64) -> f64 {
        self.0[((self.0.len() as f64 * share).ceil() as usize).max(1) - 1]
    }

    /// The median, and in brackets the lowest and the highest.
    pub(super) fn spread(&self, decimals: usize) -> String {
        let (lowest, highest) = (self.0[0], self.0[self.0.len() - 1]);
        format!("{:.decimals$} ({lowest:.decimals$}–{highest:.decimals$})", self.median())
    }
}

pub(super) fn heading(title: &str, columns: &[&str]) {
    println!("\n## {title}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

pub(super) fn row(cells: &[String]) {
    println!("| {} |", cells.join(" | "));
}
