//! What the gateway tells its operators: the log, metrics and traces.

mod libraries;
mod line;
pub(crate) mod metrics;
mod panics;
pub(crate) mod sink;
mod stdout;
pub(crate) mod trace;

pub(crate) use libraries::log_libraries;
pub(crate) use line::{Key, Level, Line, key, set_level, set_readable};
pub(crate) use panics::log_panics;

/// Writes one line of the gateway's own log: `log!(Warn, "reload failed", cause = error)`.
/// Fields after a semicolon are numbers.
macro_rules! log {
    ($level:ident, $message:expr $(, $name:ident = $value:expr)* $(; $($count:ident = $number:expr),+)? $(,)?) => {
        if $crate::telemetry::Level::$level.is_enabled() {
            let mut line = $crate::telemetry::Line::new($crate::telemetry::Level::$level, $message);
            $(line.text(stringify!($name), &$value.to_string());)*
            $($(line.scalar(stringify!($count), $number);)+)?
            $crate::telemetry::sink::write(&mut line);
        }
    };
}
pub(crate) use log;
