//! `Retry` and `CircuitBreaker`, with Resilience4j's settings.

use toml::{Table, Value};

use super::Context;
use super::definition::Definition;
use super::output::{TableExt, one_or_list, table};
use super::remark::Translated;
use super::setting::Setting;
use super::text::Text;

#[derive(Clone, Default)]
pub(super) struct Resilience<'a> {
    pub(super) retry: Option<Table>,
    retry_timeout: Option<Value>,
    pub(super) breaker: Option<Breaker<'a>>,
}

#[derive(Clone)]
pub(super) struct Breaker<'a> {
    /// Without one, it has the route's id.
    pub(super) name: Option<String>,
    pub(super) statuses: Vec<Value>,
    pub(super) fallback: Option<Text<'a>>,
    /// It comes after `Retry`, so its time limit is that of one try.
    is_within_retry: bool,
}

impl<'a> Resilience<'a> {
    pub(super) fn add_retry(&mut self, it: &mut Definition<'_>) -> Translated<()> {
        it.in_order(&[
            "retries",
            "statuses",
            "methods",
            "backoff.firstBackoff",
            "backoff.maxBackoff",
            "backoff.factor",
            "backoff.basedOnPreviousValue",
            "jitter.randomFactor",
            "timeout",
        ]);
        if self.retry.is_some() {
            it.mark_read();
            it.todo("a route has one `retry`, which is that of its first Retry");
            return Ok(());
        }
        let number = |key| it.optional(key).map(|text| text.number()).transpose();
        let duration = |key| it.optional(key).map(|text| text.duration("ms")).transpose();
        let methods = it.list("methods").unwrap_or_else(|| vec![it.source.literal("GET")]);
        let mut retry = table!(
            "retries" => number("retries")?.unwrap_or(3.into()),
            "methods" => one_or_list(methods.into_iter().map(|method| method.like("GET"))),
            "statuses" => retried_statuses(it)?,
            "failures" => retried_failures(it),
        );
        let (first, most) = (duration("backoff.firstBackoff")?, duration("backoff.maxBackoff")?);
        let factor = number("backoff.factor")?;
        // The waits are always drawn at random, and grow from the first.
        it.all("backoff.basedOnPreviousValue");
        it.all("jitter.randomFactor");
        if first.is_some() || most.is_some() || factor.is_some() {
            retry.set("backoff", first.unwrap_or("5ms".into()));
            retry.set_some("factor", factor);
            retry.set("max-backoff", most.unwrap_or("1h".into()));
        } else {
            retry.extend(table!("backoff" => "1ms", "factor" => 1));
        }
        (self.retry, self.retry_timeout) = (Some(retry), duration("timeout")?);
        Ok(())
    }

    pub(super) fn add_breaker(&mut self, it: &mut Definition<'a>) -> Translated<()> {
        it.in_order(&["name"]);
        if self.breaker.is_some() {
            it.mark_read();
            it.note("a route has one `breaker`, which is that of its first CircuitBreaker");
            return Ok(());
        }
        if it.optional("resumeWithoutError").map(|flag| flag.flag()).transpose()? == Some(true) {
            it.todo("resumeWithoutError is not translated; give `fallback` the answer to send");
        }
        let statuses = it.list("statusCodes").unwrap_or_default();
        self.breaker = Some(Breaker {
            name: it.optional("name").map(|name| name.fixed()).transpose()?,
            statuses: statuses.iter().map(Text::status).collect::<Translated<_>>()?,
            fallback: it.optional("fallbackUri"),
            is_within_retry: self.retry.is_some(),
        });
        Ok(())
    }

    /// Adds the time limits to a route's `timeouts`.
    pub(super) fn limit(&self, timeouts: &mut Table, context: Context<'_>, route: &str) {
        let root = context.root;
        timeouts.set_some("total", self.retry_timeout.clone());
        let Some(breaker) = &self.breaker else { return };
        let name = breaker.name.as_deref().unwrap_or(route);
        let spring = root.at("spring.cloud.circuitbreaker.resilience4j");
        let is_off = spring.at("disable-time-limiter-map").child(name).flag();
        let limiter = Instance::find(context, "timelimiter", name);
        let limit = limiter.get("timeout-duration").read(|text| text.duration("ms"));
        limiter.get("cancel-running-future").mark_read();
        if is_off.or(spring.at("disable-time-limiter").flag()) != Some(true) {
            let key = if breaker.is_within_retry { "response" } else { "total" };
            timeouts.set(key, limit.unwrap_or("1s".into()));
        }
    }
}

impl Breaker<'_> {
    /// The gateway's defaults are Resilience4j's, but for the statuses.
    pub(super) fn table(&self, context: Context<'_>, route: &str) -> Table {
        let name = self.name.as_deref().unwrap_or(route);
        let instance = Instance::find(context, "circuitbreaker", name);
        let number = |key| instance.get(key).read(Text::number);
        let duration = |key| instance.get(key).read(|text| text.duration("ms"));
        let is_timed = instance
            .get("sliding-window-type")
            .read(Text::word)
            .is_some_and(|it| it == "timebased");
        let window = number("sliding-window-size").or(is_timed.then(|| 100.into()));
        let window = window.map(|size| match (is_timed, size) {
            (true, Value::String(variable)) => format!("{variable}s").into(),
            (true, seconds) => format!("{seconds}s").into(),
            (false, calls) => calls,
        });
        let count = window.as_ref().and_then(Value::as_integer);
        let minimum = number("minimum-number-of-calls").filter(|calls| {
            calls.as_integer().zip(count).is_none_or(|(calls, count)| calls <= count)
        });
        let mut breaker = Table::new();
        breaker.set_some("window", window);
        breaker.set_some("minimum-calls", minimum);
        breaker.set_some("failure-rate", number("failure-rate-threshold"));
        breaker.set_some("slow-call", duration("slow-call-duration-threshold"));
        breaker.set_some("slow-call-rate", number("slow-call-rate-threshold"));
        breaker.set_some("open-for", duration("wait-duration-in-open-state"));
        breaker.set_some("trial-calls", number("permitted-number-of-calls-in-half-open-state"));
        breaker.set("statuses", self.statuses.clone());
        for key in [
            "register-health-indicator",
            "allow-health-indicator-to-fail",
            "event-consumer-buffer-size",
            "automatic-transition-from-open-to-half-open-enabled",
            "writable-stack-trace-enabled",
        ] {
            instance.get(key).mark_read();
        }
        breaker
    }
}

/// Where one name's settings are looked for, in order.
struct Instance<'a>(Vec<Setting<'a>>);

impl<'a> Instance<'a> {
    fn find(context: Context<'a>, kind: &str, name: &str) -> Self {
        let module = context.root.at("resilience4j").at(kind);
        let own = module.at("instances").child(name).or(module.at("backends").child(name));
        // A Customizer bean counts unless the properties have this very name.
        let java = context.root.over(&context.java.breakers).at(kind);
        let customized = java.at("instances").child(name).or(java.at("configs.default"));
        if customized.is_set() && !own.is_set() {
            return Self(vec![customized]);
        }
        let mut places = vec![own.or(module.at("configs").child(name))];
        while let Some(base) = places.last().and_then(|last| last.at("base-config").text())
            && places.len() < 16
        {
            places.push(module.at("configs").child(&base));
        }
        places.push(module.at("configs.default"));
        Self(places)
    }

    /// The first value that is set. Those that it overrides are marked as read too.
    fn get(&self, key: &str) -> Setting<'a> {
        let all = self.0.iter().map(|place| place.at(key)).inspect(|setting| setting.mark_read());
        all.fold(self.0[0].at(key), Setting::or)
    }
}

fn retried_statuses(it: &Definition<'_>) -> Translated<Vec<Value>> {
    let mut classes = Vec::new();
    for series in it.list("series").unwrap_or_else(|| vec![it.source.literal("SERVER_ERROR")]) {
        let class = Value::from(match &*series.word()? {
            "successful" => "2xx",
            "redirection" => "3xx",
            "clienterror" => "4xx",
            "servererror" => "5xx",
            _ => return Err(series.refuse("expected a series, such as SERVER_ERROR")),
        });
        if !classes.contains(&class) {
            classes.push(class);
        }
    }
    let mut statuses = classes.clone();
    for status in it.list("statuses").unwrap_or_default() {
        let status = status.status()?;
        let class = status.as_integer().map(|code| Value::from(format!("{}xx", code / 100)));
        if !class.is_some_and(|class| classes.contains(&class)) {
            statuses.push(status);
        }
    }
    Ok(statuses)
}

fn retried_failures(it: &Definition<'_>) -> Vec<&'static str> {
    const ALL: [&str; 3] = ["connect", "reset", "timeout"];
    let Some(classes) = it.list("exceptions") else { return ALL.into() };
    let mut failures = Vec::new();
    for class in classes {
        failures.extend(match class.rsplit('.').next().unwrap_or_default() {
            "Throwable" | "Exception" => &ALL[..],
            "IOException" => &ALL[..2],
            "ConnectException" | "ConnectTimeoutException" => &ALL[..1],
            "PrematureCloseException" => &ALL[1..2],
            "TimeoutException" => &ALL[2..],
            _ => {
                it.todo(format!("{} is none of the gateway's `failures`", class.shown()));
                &[]
            }
        });
    }
    ALL.into_iter().filter(|failure| failures.contains(failure)).collect()
}
