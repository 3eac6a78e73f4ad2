//! All that a user can do, done without a mouse.

use anyhow::{Context, Result, ensure};

use super::page::Page;
use super::site::Site;
use crate::browser::{ENTER, ESCAPE, TAB};
use crate::rig::Rig;

pub(super) fn check(rig: &Rig, site: &Site, page: &Page) -> Result<()> {
    rig.check("by keyboard: a request is explained, and a bad one is refused", || {
        enter(page, "explain", "Explain")?;
        page.tab_to("#url")?;
        page.press(&format!("no url{ENTER}"))?;
        page.wait_for("[role=alert]", "write the URL like")?;
        page.fill("#url", "/api/orders/7")?;
        page.press(ENTER)?;
        page.wait_for(
            ".card",
            "^Outcome forward Route orders Upstream orders Path sent /orders/7",
        )?;
        page.wait_for(".card", "^Routes passed over .*catalog")?;
        page.portray("explain")?;
        page.choose_by_keyboard("main a[href='#routes/orders']")?;
        page.wait_for("h1", "^orders$")?;
        page.run("history.back()")?;
        page.wait_until("document.querySelector('#url')?.value == '/api/orders/7'")?;
        page.fill("#client-ip", "localhost")?;
        page.press(ENTER)?;
        page.wait_for("[role=alert]", "^client_ip: write an address like")?;
        page.fill("#client-ip", "127.0.0.1")
    })?;
    let key = rig.check("by keyboard: a key is created, shown once, and passes", || {
        enter(page, "keys", "API keys")?;
        page.tab_to("#key-name")?;
        page.press(&format!("till{TAB}partners{TAB}90d{ENTER}"))?;
        page.wait_for("dialog", "The key for till")?;
        let key = page.run("return document.querySelector('.secret').innerText")?;
        let key = key.as_str().context("no key is shown")?.to_owned();
        ensure!(site.ask("/partners/1", &[("ApiKey", &key)])? == 200, "the key does not pass");
        page.portray("new-key")?;
        page.choose_by_keyboard("dialog .primary")?;
        page.wait_for("tr", "^till active partners")?;
        page.wait_until(&format!("!document.body.textContent.includes({key:?})"))?;
        page.tab_to("#key-name")?;
        page.press(&format!("till{ENTER}"))?;
        page.wait_for("[role=alert]", "till")?;
        page.portray("keys").map(|()| key)
    })?;
    rig.check("by keyboard: a key is revoked, but only once that is confirmed", || {
        let status = || site.ask("/partners/1", &[("ApiKey", &key)]);
        page.choose_by_keyboard("[aria-label='Revoke till']")?;
        page.wait_for("dialog", "Revoke till")?;
        page.press(ESCAPE)?;
        page.wait_until("!document.querySelector('dialog')")?;
        ensure!(status()? == 200, "Escape revoked the key");
        page.press(ENTER)?;
        page.choose_by_keyboard("dialog .primary")?;
        page.wait_for("tr", "^till revoked")?;
        ensure!(status()? == 401, "the key still passes");
        Ok(())
    })?;
    rig.check("by keyboard: the focus stays through updates", || {
        enter(page, "routes", "Routes")?;
        page.wait_for_text("catalog")?;
        page.tab_to("a[href='#routes/catalog']")?;
        let row = "document.querySelector('tbody tr').innerText";
        page.wait_until(&format!("{row} != {}", page.run(&format!("return {row}"))?))?;
        page.press(ENTER)?;
        page.wait_for("h1:focus", "^catalog$")
    })?;
    rig.check("by keyboard: updates pause, and a chosen theme wins and is kept", || {
        page.choose_by_keyboard("#pause")?;
        page.wait_for_text("Updates are paused")?;
        page.choose_by_keyboard("#theme")?;
        page.press(ENTER)?;
        page.open("about:blank")?;
        page.open(&site.url)?;
        page.wait_for_text("Theme: dark")?;
        page.wait_until("getComputedStyle(document.body).backgroundColor == 'rgb(14, 19, 22)'")?;
        page.choose_by_keyboard("#theme")
    })
}

fn enter(page: &Page, section: &str, heading: &str) -> Result<()> {
    page.choose_by_keyboard(&format!("nav a[href='#{section}']"))?;
    page.wait_for("h1:focus", heading)
}
