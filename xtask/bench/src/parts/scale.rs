//! Ten times the routes, the keys or the users, with the load spread over all of them.

use std::fs;

use anyhow::Result;
use xtask_common::command::Run;
use xtask_common::credentials::unsigned_token;
use xtask_common::java::Jdk;

use crate::job::HEADERS;
use crate::load::Load;
use crate::peers::{FOUR_FILTERS, Gateway};
use crate::proxy::{self, Proxy};
use crate::report::{self, Spread};
use crate::rig::{ORDER, Rig, config};

const FEW: usize = 1000;
const MANY: usize = 10 * FEW;

/// Routes without filters. `@N@` stands for each one's number.
struct Shape {
    title: &'static str,
    keys: &'static str,
    path: &'static str,
    tenant: &'static str,
}

const SHAPES: [Shape; 3] = [
    Shape {
        title: "Routes, each with its own regex",
        keys: r"match.path = '/api/orders/@N@/{id:@N@-\w+}'",
        path: "/api/orders/@N@/@N@-spring",
        tenant: "shop",
    },
    Shape {
        title: "Routes, each with its own breaker",
        keys: "match.path = '/api/orders/@N@/*'\nbreaker.window = 20",
        path: "/api/orders/@N@/1",
        tenant: "shop",
    },
    Shape {
        title: "Routes that differ in a header's value",
        keys: "match = { path = '/api/orders/**', header.X-Tenant = 'tenant-@N@' }",
        path: "/api/orders/1/1",
        tenant: "tenant-@N@",
    },
];

pub(crate) fn run(rig: &Rig) -> Result<()> {
    for shape in &SHAPES {
        compare(rig, shape.title, |count| shape.prepare(rig, count))?;
    }
    compare(rig, "Routes, each with four filters and its own settings", |count| {
        let routes = routes(count);
        let requests = (0..count).map(|n| rig.request(&format!("GET /api/orders/{n}/1")));
        Ok((Gateway::new(&format!("{count} routes"), &routes).prepare(rig)?, requests.collect()))
    })?;
    let usual = rig.request(&format!("GET {ORDER}"));
    compare(rig, "API keys, each with its bucket", |count| {
        let key = |n: usize| format!("{n:040}");
        let keys = String::from_iter((0..count).map(|n| format!("key-{n},{},orders\n", key(n))));
        let requests = (0..count).map(|n| usual.replace(&rig.credentials.api_key, &key(n)));
        let name = format!("{count} keys");
        Ok((
            Gateway { keys: &keys, ..Gateway::new(&name, FOUR_FILTERS) }.prepare(rig)?,
            requests.collect(),
        ))
    })?;
    let tokens = tokens(rig)?;
    let of_users =
        Vec::from_iter(tokens.lines().map(|it| usual.replace(&rig.credentials.token, it)));
    let by_subject = FOUR_FILTERS.replace("consumer", "subject");
    compare(rig, "Users, each with a token and a bucket", |count| {
        Ok((
            Gateway::new(&format!("{count} users"), &by_subject).prepare(rig)?,
            of_users[..count].into(),
        ))
    })?;

    let proxy = Gateway::new("Every token new", FOUR_FILTERS).prepare(rig)?;
    let load = Load::Once(rig.write_requests("new", of_users)?);
    let samples = proxy::in_turns(rig, &mut [proxy], |proxy| {
        let mut running = proxy.start(rig)?;
        running.warm_up(rig, &rig.usual_load()?)?;
        running.sample(rig, &load, rig.seconds)
    })?;
    let cost = Spread::of(&samples[0], report::Sample::micros_per_request);
    println!("\nWith every token new, a request costs {} µs.", cost.text(1));
    Ok(())
}

impl Shape {
    fn prepare(&self, rig: &Rig, count: usize) -> Result<(Proxy, Vec<String>)> {
        let numbered = |text: String| (0..count).map(move |n| text.replace("@N@", &n.to_string()));
        let route =
            |id, keys: &str| format!("[[routes]]\nid = '{id}'\nupstream = 'orders'\n{keys}\n");
        // This takes only the checks at the start, so a request that misses its route gets 404.
        let checks = route("checks", &format!("match.path = ['{ORDER}', '{HEADERS}']"));
        let routes = String::from_iter(numbered(route("orders-@N@", self.keys))) + &checks;
        let request = rig.request(&format!("GET {}", self.path));
        let request = request.replacen("\r\n", &format!("\r\nX-Tenant: {}\r\n", self.tenant), 1);
        let proxy = Gateway::new(&format!("{count} routes"), &routes).prepare(rig)?;
        Ok((proxy, numbered(request).collect()))
    }
}

fn routes(count: usize) -> String {
    let numbered = |n: usize| config!("numbered-route.toml").replace("@NUMBER@", &n.to_string());
    String::from_iter((0..count).map(numbered)) + FOUR_FILTERS
}

fn compare(
    rig: &Rig,
    title: &str,
    with: impl Fn(usize) -> Result<(Proxy, Vec<String>)>,
) -> Result<()> {
    let mut both = Vec::new();
    for count in [FEW, MANY] {
        let (proxy, requests) = with(count)?;
        // The first start fills the compile cache.
        drop(proxy.start(rig)?);
        let load = Load::Repeated(rig.write_requests(&count.to_string(), requests)?);
        both.push((Proxy { warm_up_seconds: 8, ..proxy }, load));
    }
    let starts =
        proxy::in_turns(rig, &mut both, |(proxy, _)| Ok(proxy.start(rig)?.time_to_answer))?;
    let starts = starts.iter().map(|times| Spread::of(times, |it| it.as_secs_f64() * 1e3).text(0));
    report::print(title, &report::table(&proxy::measure(rig, &both)?));
    println!("\nThey start in {} ms.", Vec::from_iter(starts).join(" and "));
    Ok(())
}

/// A line for each user.
fn tokens(rig: &Rig) -> Result<String> {
    let unsigned = (1..=MANY).map(unsigned_token).collect::<Result<Vec<_>>>()?;
    fs::write(rig.folder.join("unsigned"), unsigned.join("\n"))?;
    fs::write(rig.folder.join("Sign.java"), config!("Sign.java"))?;
    let mut java = Jdk::at_least(17)?.java();
    java.current_dir(&rig.folder).args(["Sign.java", "private.pem", "unsigned"]).read()
}
