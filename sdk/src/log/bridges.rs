//! Passes the lines of the `log` and `tracing` crates to the gateway's log. It has no level below
//! `debug`, so `trace` lines are dropped.

use std::fmt::Display;

use super::Level;

/// Does nothing for a crate that has a logger already.
pub(crate) fn install() {
    #[cfg(feature = "log")]
    if ::log::set_logger(&of_log::Bridge).is_ok() {
        ::log::set_max_level(::log::LevelFilter::Debug);
    }
    #[cfg(feature = "tracing")]
    if !tracing_core::dispatcher::has_been_set() {
        let _ = tracing_core::dispatcher::set_global_default(tracing_core::Dispatch::new(
            of_tracing::Bridge,
        ));
    }
}

#[derive(Default)]
struct Line {
    message: String,
    fields: Vec<(String, String)>,
}

impl Line {
    fn add(&mut self, name: impl Display, value: impl Display) {
        self.fields.push((name.to_string(), value.to_string()));
    }

    fn write(mut self, level: Option<Level>, target: &str) {
        self.add("target", target);
        let fields = Vec::from_iter(self.fields.iter().map(|(name, value)| (&**name, &**value)));
        level.into_iter().for_each(|level| crate::sys::log(level, &self.message, &fields));
    }
}

#[cfg(feature = "log")]
mod of_log {
    use ::log::kv::{Error, Key, Value, VisitSource};
    use ::log::{Log, Metadata, Record};

    use super::{Level, Line};

    pub(super) struct Bridge;

    fn level(of: &Metadata) -> Option<Level> {
        match of.level() {
            ::log::Level::Error => Some(Level::Error),
            ::log::Level::Warn => Some(Level::Warn),
            ::log::Level::Info => Some(Level::Info),
            ::log::Level::Debug => Some(Level::Debug),
            ::log::Level::Trace => None,
        }
    }

    impl Log for Bridge {
        fn enabled(&self, metadata: &Metadata) -> bool {
            level(metadata).is_some_and(crate::log::is_enabled)
        }

        fn log(&self, record: &Record) {
            if self.enabled(record.metadata()) {
                let mut line = Line { message: record.args().to_string(), ..Line::default() };
                let _ = record.key_values().visit(&mut line);
                line.write(level(record.metadata()), record.target());
            }
        }

        fn flush(&self) {}
    }

    impl<'a> VisitSource<'a> for Line {
        fn visit_pair(&mut self, key: Key<'a>, value: Value<'a>) -> Result<(), Error> {
            self.add(key, value);
            Ok(())
        }
    }
}

#[cfg(feature = "tracing")]
mod of_tracing {
    use std::fmt::Debug;

    use tracing_core::field::{Field, Visit};
    use tracing_core::span::{Attributes, Id, Record};
    use tracing_core::{Event, Interest, Metadata, Subscriber};

    use super::{Level, Line};

    /// Takes events. Spans are left out.
    pub(super) struct Bridge;

    fn level(of: &Metadata) -> Option<Level> {
        match *of.level() {
            _ if !of.is_event() => None,
            tracing_core::Level::ERROR => Some(Level::Error),
            tracing_core::Level::WARN => Some(Level::Warn),
            tracing_core::Level::INFO => Some(Level::Info),
            tracing_core::Level::DEBUG => Some(Level::Debug),
            _ => None,
        }
    }

    impl Subscriber for Bridge {
        /// A reload may change the gateway's level, so the answer for an event is never final.
        fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
            if level(metadata).is_some() { Interest::sometimes() } else { Interest::never() }
        }

        fn enabled(&self, metadata: &Metadata) -> bool {
            level(metadata).is_some_and(crate::log::is_enabled)
        }

        fn event(&self, event: &Event) {
            let mut line = Line::default();
            event.record(&mut line);
            line.write(level(event.metadata()), event.metadata().target());
        }

        fn new_span(&self, _: &Attributes) -> Id {
            Id::from_u64(1)
        }

        fn record(&self, _: &Id, _: &Record) {}

        fn record_follows_from(&self, _: &Id, _: &Id) {}

        fn enter(&self, _: &Id) {}

        fn exit(&self, _: &Id) {}
    }

    impl Visit for Line {
        fn record_str(&mut self, field: &Field, value: &str) {
            self.record_debug(field, &format_args!("{value}"));
        }

        fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
            match field.name() {
                "message" => self.message = format!("{value:?}"),
                name => self.add(name, format_args!("{value:?}")),
            }
        }
    }
}
