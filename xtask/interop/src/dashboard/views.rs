//! Each view shows what the gateway is going through.

use anyhow::{Result, ensure};

use super::page::Page;
use super::site::Site;
use super::traffic::SHOP_KEY;
use crate::rig::Rig;

pub(super) fn check(rig: &Rig, site: &Site, page: &Page) -> Result<()> {
    rig.check("the overview has live traffic, and what needs attention", || {
        page.wait_for(".tile", r"^Traffic [1-9][\d.]*/s [\d,]+ requests in the last [3-6]\d s")?;
        page.wait_for(".tile", r"^Errors [1-9][\d.]*%")?;
        page.wait_for("tr", r"^payments \S+/s 0% 100%")?;
        page.wait_for(".concerns", "payments breaker open")?;
        page.portray("overview")
    })?;
    rig.check("a filter's failure is listed, and found by a search", || {
        page.go("failures")?;
        page.wait_for_text("No filter has failed")?;
        for deed in ["panic", "spin", "fail-other"] {
            let status =
                site.ask("/api/orders/1", &[("ApiKey", SHOP_KEY), ("X-Misbehave", deed)])?;
            ensure!(status == 500, "{deed} gave {status}");
        }
        page.wait_for("tbody", "tenant on-request .*orders error .* orders cpu .* orders trap")?;
        page.portray("failures")?;
        page.fill("[type=search]", "TRAP")?;
        page.wait_until("document.querySelectorAll('tbody tr').length == 1")
    })?;
    rig.check("a route has its chain, with what each filter costs and refuses", || {
        page.go("routes")?;
        page.wait_for("tr", r"^\(no route\) \S+/s 100% 0%")?;
        page.portray("routes")?;
        page.click("a[href='#routes/orders']")?;
        page.wait_for_text("/api/orders/**")?;
        page.wait_for("tr", r"^api-key plugin [\d.]+ [µm]s [\d,]+ [1-9]\d* [\d.]+% 0$")?;
        page.wait_for("tr", r"^tenant plugin [\d.]+ [µm]s [\d,]+ 0 3 ")?;
        page.wait_for("tr", "^strip-prefix native not timed")?;
        page.wait_for("tr", r"^500 \S+ 3$")?;
        page.portray("route")
    })?;
    rig.check("upstreams have their endpoints' health, and their breakers", || {
        page.go("upstreams")?;
        page.wait_for(".card", "^catalog 1 of 2 endpoints down .* unhealthy .* healthy")?;
        page.wait_for(".card", "^payments breaker open .* Breaker open")?;
        page.portray("upstreams")
    })?;
    rig.check("a candidate stands beside its current version", || {
        page.go("plugins")?;
        page.wait_for(".card", r"^Candidate for tenant serves 25% .* Requests [1-9]\S* [1-9]")?;
        page.wait_for(".card", r"^Candidate for audit shadows 50% .* [1-9]\S* same 0 different")?;
        page.portray("plugins")
    })?;
    rig.check("a failed reload is shown with its reason, until one succeeds", || {
        page.go("overview")?;
        site.add_to_config("[log]\nlevl = 'info'")?;
        page.wait_for(".notice", r#"last reload failed .*unknown key "levl".* generation 1 "#)?;
        page.wait_for(".concerns", "tenant failed lately")?;
        page.portray("failed-reload")?;
        site.add_to_config("")?;
        page.wait_for_text("generation 2")?;
        page.wait_until("!document.querySelector('.notice')")
    })?;
    rig.check("thousands of routes are paged and searched", || {
        let route = |n| format!("[[routes]]\nid = 'r{n}'\nmatch.path = '/r/{n}'\nrespond = {{}}\n");
        site.add_to_config(&(0..2000).map(route).collect::<String>())?;
        page.go("routes")?;
        page.wait_for_text("1–50 of 2,006")?;
        page.click("[data-key=Next]")?;
        page.wait_for_text("51–100 of 2,006")?;
        page.fill("[type=search]", "r1999")?;
        page.wait_for("tbody", "^r1999 [^r]*$")?;
        site.add_to_config("")?;
        page.wait_for_text("No route fits").map(drop)
    })
}
