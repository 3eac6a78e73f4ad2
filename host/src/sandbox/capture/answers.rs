//! The host's answers as a test case writes them: `{ call = "get", gives = "gold" }`,
//! `{ call = "send", error = "unavailable", text = "…" }`, or `{ call = "send", never = true }`.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::identity::Claims;
use crate::sandbox::bindings::{Error, Reply, briefing, jwt, limiter};

/// The answers that a case has not used yet.
pub(crate) struct Script(Mutex<Vec<Value>>);

/// What a host call returns, in both directions. Null stands for a key that is absent.
pub(in crate::sandbox) trait Written: Sized {
    fn write(&self) -> Value;
    fn read(written: &Value) -> Option<Self>;
}

/// The first word of a call's description.
pub(super) fn function_of(call: &str) -> String {
    call.split(' ').next().unwrap_or_default().to_ascii_lowercase()
}

impl Script {
    pub(crate) const CALLS: [&str; 14] = [
        "charge",
        "delete",
        "find-api-key",
        "get",
        "increment",
        "introspect",
        "keys",
        "lease",
        "send",
        "send-all",
        "set",
        "swap",
        "take",
        "verify",
    ];

    pub(crate) fn new(answers: Vec<Value>) -> Self {
        Self(Mutex::new(answers))
    }

    /// The next answer for this function. A call that finds none is made for real.
    pub(in crate::sandbox) async fn answer<T: Written, E: Written + From<Error>>(
        &self,
        call: &str,
    ) -> Option<Result<T, E>> {
        let function = function_of(call);
        let written = {
            let mut answers = self.0.lock();
            let index = answers.iter().position(|answer| answer["call"] == *function)?;
            answers.remove(index)
        };
        if written["never"] == true {
            return std::future::pending().await;
        }
        let misfit = || Error::Other(format!("the case's answer does not fit `{function}`")).into();
        Some(Written::read(&written).unwrap_or_else(|| Err(misfit())))
    }
}

/// Text, or else `{ hex = "00ff" }`.
pub(super) fn write_bytes(bytes: &[u8]) -> Value {
    str::from_utf8(bytes).map_or_else(|_| json!({ "hex": hex::encode(bytes) }), Value::from)
}

fn read_bytes(written: &Value) -> Option<Vec<u8>> {
    written.as_str().map(Vec::from).or_else(|| hex::decode(written["hex"].as_str()?).ok())
}

macro_rules! written_as_json {
    ($($type:ty),*) => {$(
        impl Written for $type {
            fn write(&self) -> Value {
                json!(self)
            }

            fn read(written: &Value) -> Option<Self> {
                serde_json::from_value(written.clone()).ok()
            }
        }
    )*};
}
written_as_json!((), bool, i64, Vec<String>);

impl<T: Written, E: Written> Written for Result<T, E> {
    fn write(&self) -> Value {
        self.as_ref().map_or_else(E::write, |value| json!({ "gives": value.write() }))
    }

    fn read(written: &Value) -> Option<Self> {
        match written.get("error") {
            Some(_) => E::read(written).map(Err),
            None => T::read(&written["gives"]).map(Ok),
        }
    }
}

impl<T: Written> Written for Option<T> {
    fn write(&self) -> Value {
        self.as_ref().map_or(Value::Null, T::write)
    }

    fn read(written: &Value) -> Option<Self> {
        if written.is_null() { Some(None) } else { T::read(written).map(Some) }
    }
}

impl Written for Vec<u8> {
    fn write(&self) -> Value {
        write_bytes(self)
    }

    fn read(written: &Value) -> Option<Self> {
        read_bytes(written)
    }
}

impl Written for Vec<Result<Reply, Error>> {
    fn write(&self) -> Value {
        self.iter().map(Written::write).collect()
    }

    fn read(written: &Value) -> Option<Self> {
        written.as_array()?.iter().map(Written::read).collect()
    }
}

impl Written for Error {
    fn write(&self) -> Value {
        let (kind, text) = match self {
            Self::Invalid(text) => ("invalid", text),
            Self::Denied(text) => ("denied", text),
            Self::TooLarge(text) => ("too-large", text),
            Self::Unavailable(text) => ("unavailable", text),
            Self::TimedOut(text) => ("timed-out", text),
            Self::Other(text) => ("other", text),
        };
        json!({ "error": kind, "text": text })
    }

    fn read(written: &Value) -> Option<Self> {
        let kind = match written["error"].as_str()? {
            "invalid" => Self::Invalid,
            "denied" => Self::Denied,
            "too-large" => Self::TooLarge,
            "unavailable" => Self::Unavailable,
            "timed-out" => Self::TimedOut,
            "other" => Self::Other,
            _ => return None,
        };
        Some(kind(written["text"].as_str().unwrap_or_default().into()))
    }
}

impl Written for jwt::Rejection {
    fn write(&self) -> Value {
        match self {
            Self::Token(why) => json!({ "error": "token", "text": why }),
            Self::Host(error) => error.write(),
        }
    }

    fn read(written: &Value) -> Option<Self> {
        match written["error"].as_str()? {
            "token" => Some(Self::Token(written["text"].as_str().unwrap_or_default().into())),
            _ => Error::read(written).map(Self::Host),
        }
    }
}

/// As JSON text, since TOML has no null.
impl Written for Arc<Claims> {
    fn write(&self) -> Value {
        self.json().into()
    }

    fn read(written: &Value) -> Option<Self> {
        Claims::parse(written.as_str()?).map(Arc::new)
    }
}

impl Written for limiter::Outcome {
    fn write(&self) -> Value {
        // TOML's integers have 63 bits.
        let retry_after = self.retry_after_ms.min(i64::MAX.unsigned_abs());
        json!({ "allowed": self.allowed, "remaining": self.remaining, "retry-after-ms": retry_after })
    }

    fn read(written: &Value) -> Option<Self> {
        let [remaining, retry_after_ms] =
            ["remaining", "retry-after-ms"].map(|key| written[key].as_u64().unwrap_or(0));
        Some(Self { allowed: written["allowed"].as_bool()?, remaining, retry_after_ms })
    }
}

impl Written for briefing::ApiKey {
    fn write(&self) -> Value {
        let Self { name, status_unless_active: status, services, rate, burst } = self;
        json!({ "name": name, "status": status, "services": services, "rate": rate, "burst": burst })
    }

    fn read(written: &Value) -> Option<Self> {
        let text = |key: &str| written[key].as_str().map(String::from);
        let (services, burst) = (Written::read(&written["services"])?, written["burst"].as_u64());
        Some(Self {
            name: text("name")?,
            status_unless_active: text("status"),
            services,
            rate: text("rate"),
            burst,
        })
    }
}

impl Written for Reply {
    fn write(&self) -> Value {
        let headers =
            super::case::header_table(self.headers.iter().map(|(name, value)| (&**name, &**value)));
        json!({ "status": self.status, "headers": headers, "body": write_bytes(&self.body) })
    }

    fn read(written: &Value) -> Option<Self> {
        let headers =
            written["headers"].as_object().into_iter().flatten().flat_map(|(name, values)| {
                let values = values.as_array().map_or(std::slice::from_ref(values), Vec::as_slice);
                values.iter().map(|value| Some((name.clone(), read_bytes(value)?)))
            });
        let (status, body) =
            (written["status"].as_u64()?.try_into().ok()?, read_bytes(&written["body"]));
        Some(Self {
            status,
            headers: headers.collect::<Option<_>>()?,
            body: body.unwrap_or_default(),
        })
    }
}
