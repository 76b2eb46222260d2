//! A line on the terminal that tells what is going on, fed by the library's log.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use log::{Level, LevelFilter, Log, Metadata, Record};

/// The status line. It shows only if standard error is a terminal, and is erased when dropped.
pub struct StatusLine(ProgressBar);

impl StatusLine {
    /// Takes over the log. With `verbose`, every step is also printed with its time.
    pub fn start(verbose: bool) -> Self {
        let style = ProgressStyle::with_template("{spinner} {elapsed:>3} {wide_msg}");
        let bar = ProgressBar::new_spinner().with_style(style.expect("the template is valid"));
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(100));
        }
        let logger = Logger { bar: bar.clone(), start: Instant::now(), verbose };
        if log::set_logger(Box::leak(Box::new(logger))).is_ok() {
            log::set_max_level(if verbose { LevelFilter::Debug } else { LevelFilter::Info });
        }
        Self(bar)
    }

    /// Runs `print` with the line out of the way.
    pub fn aside<R>(&self, print: impl FnOnce() -> R) -> R {
        self.0.suspend(print)
    }
}

impl Drop for StatusLine {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

struct Logger {
    bar: ProgressBar,
    start: Instant,
    verbose: bool,
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with("dgmg")
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let text = record.args();
        if record.level() <= Level::Warn {
            let _ = self.bar.suspend(|| writeln!(io::stderr(), "warning: {text}"));
        } else if self.verbose {
            let seconds = self.start.elapsed().as_secs_f64();
            let _ = self.bar.suspend(|| writeln!(io::stderr(), "{seconds:8.3} s  {text}"));
        }
        if record.level() == Level::Info {
            self.bar.set_message(text.to_string());
        }
    }

    fn flush(&self) {}
}
