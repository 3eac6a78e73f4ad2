//! What the gateway tells its operators: the log, metrics and traces.

pub(crate) mod access;
mod libraries;
mod line;
pub(crate) mod metrics;
mod output;
mod panics;
pub(crate) mod repeats;
pub(crate) mod sink;
pub(crate) mod trace;

pub(crate) use libraries::log_libraries;
pub(crate) use line::{Key, Level, Line, key, set_level, set_readable};
pub(crate) use panics::log_panics;

/// Writes one line of the gateway's own log: `log!(Warn, "reload failed", cause = error)`.
/// Fields after a semicolon are numbers. A warning, an error and a line with a `cause` are failures,
/// which `repeats` bounds.
macro_rules! log {
    ($level:ident, $message:expr $(, $name:ident = $value:expr)* $(; $($count:ident = $number:expr),+)? $(,)?) => {
        if $crate::telemetry::Level::$level.is_enabled() {
            let fields = [$((stringify!($name), $value.to_string())),*];
            if let Some(mut line) = $crate::telemetry::begin_line($crate::telemetry::Level::$level, $message, &fields) {
                $($(line.scalar(stringify!($count), $number);)+)?
                $crate::telemetry::sink::write(&mut line);
            }
        }
    };
}
pub(crate) use log;

/// As `log!`, for a condition that every request may meet. It is logged once in each window of
/// `repeats`, and counted after that.
macro_rules! log_once {
    ($level:ident, $message:expr $(, $name:ident = $value:expr)* $(,)?) => {
        if $crate::telemetry::Level::$level.is_enabled() && $crate::telemetry::repeats::admit_first(1, $message, &[]) {
            let mut line = $crate::telemetry::Line::new($crate::telemetry::Level::$level, $message);
            $(line.text(stringify!($name), &$value.to_string());)*
            $crate::telemetry::sink::write(&mut line);
        }
    };
}
pub(crate) use log_once;

/// The line for `log!`, unless it is a failure that has been logged often enough.
pub(crate) fn begin_line(level: Level, message: &str, fields: &[(&str, String)]) -> Option<Line> {
    let is_failure = level >= Level::Warn || fields.iter().any(|(name, _)| *name == "cause");
    (!is_failure || repeats::admit(level, message, &[], fields)).then(|| {
        let mut line = Line::new(level, message);
        fields.iter().for_each(|(name, value)| line.text(*name, value));
        line
    })
}
