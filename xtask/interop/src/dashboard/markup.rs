//! Names, paths and messages that look like markup stay text.

use anyhow::{Result, ensure};
use serde_json::json;

use super::page::Page;
use super::site::Site;
use crate::rig::Rig;

/// Also awkward in a URL.
const NAME: &str = r#""><img src=x onerror=alert(1)><b>&amp; a/b?c#d%zz"#;

pub(super) fn check(rig: &Rig, site: &Site, page: &Page) -> Result<()> {
    let stays_text = |text: &str| {
        page.wait_for_text(text)?;
        let made =
            page.run("return document.querySelectorAll('main :is(img, b), dialog b').length")?;
        ensure!(made == 0, "{} made elements of {text}", page.url()?);
        Ok(())
    };
    let route = format!(
        "[[routes]]\nid = '{NAME}'\nmatch.path = ['/odd/{{part}}', '/<b>path']\nrespond = {{}}\n\
         filters = [{{ use = 'audit', id = '<b>filter', do = 'panic' }}]\n"
    );
    rig.check("markup stays text in routes, filters and failures", || {
        site.add_to_config(&route)?;
        page.go("routes")?;
        stays_text(NAME)?;
        ensure!(site.ask("/odd/1", &[])? == 500, "the filter did not fail");
        page.go("failures")?;
        page.wait_for("h1", "Failures")?;
        stays_text(NAME)?;
        page.click("tbody a[href*=onerror]")?;
        stays_text("<b>filter")?;
        stays_text("/<b>path")?;
        page.portray("markup")
    })?;
    rig.check("usage is shown by consumer and month, and a consumer's name stays text", || {
        let keys = "[{ name = '<b>consumer', key = 'a-key-of-sixteen-bytes' }]";
        let guarded = "id = 'guarded'\nmatch.path = '/guarded'\nrespond = {}";
        site.add_to_config(&format!("{route}[[routes]]\n{guarded}\nfilters = [{{ use = 'api-key', keys = {keys} }}]"))?;
        page.go("routes")?;
        page.wait_for_text("guarded")?;
        ensure!(site.ask("/guarded", &[("ApiKey", "a-key-of-sixteen-bytes")])? == 200, "the key was refused");
        page.go("usage")?;
        stays_text("<b>consumer")?;
        page.wait_for("tr", "^<b>consumer 1 0$")?;
        page.portray("usage")?;
        page.run("const it = document.querySelector('#usage-month'); it.selectedIndex = 1; it.dispatchEvent(new Event('change'))")?;
        page.wait_for_text("No consumer has made a request")
    })?;
    rig.check("markup stays text in explanations, keys, errors and the address", || {
        page.go("explain")?;
        page.fill("#url", "/odd/%3Cb%3Ecapture")?;
        page.click("main .primary")?;
        stays_text(NAME)?;
        page.go("keys")?;
        page.fill("#key-name", "odd")?;
        page.fill("#key-services", "<b>service")?;
        page.click("main .primary")?;
        stays_text("No route has the service \"<b>service\"")?;
        site.api("POST", "keys")
            .json(&json!({ "name": "odd", "services": ["<b>stored"] }))
            .succeed()?;
        stays_text("<b>stored")?;
        ensure!(site.ask("/odd/2", &[])? == 500, "the filter did not fail");
        page.go("failures")?;
        page.click("tbody a[href^='#requests/']")?;
        stays_text("<b>filter")?;
        site.add_to_config(&format!("{route}'<b>key' = 1"))?;
        stays_text("unknown key \"<b>key\"")?;
        page.open(&format!("{}#routes/<b>address%", site.url))?;
        stays_text("serves no route with this id")?;
        site.add_to_config("")
    })
}
