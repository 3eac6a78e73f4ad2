//! The dashboard, in Chromium. Screenshots of every view are left in the part's folder.

mod keyboard;
mod markup;
mod page;
mod quiet;
mod site;
mod traffic;
mod views;

use anyhow::{Result, ensure};

use self::page::Page;
pub(super) use self::site::Site;
pub(super) use self::traffic::Customers;
use super::browser::{Browser, ENTER};
use super::rig::Rig;

/// The checks ask for these refusals, and the console notes each.
const EXPECTED: [u16; 5] = [400, 401, 404, 409, 422];

pub(super) fn run(rig: &Rig) -> Result<()> {
    let site = rig.check("the gateway starts", || Site::start(rig))?;
    let page = Page(rig.check("Chromium starts", || Browser::start(rig))?);
    let customers = Customers::visit(site.port);
    rig.check("a wrong token is refused, and the right one opens the dashboard", || {
        page.fill_desktop()?;
        page.open(&site.url)?;
        page.wait_for("h1", "Sign in")?;
        page.press(&format!("not-the-token{ENTER}"))?;
        page.wait_for_text("refused this token")?;
        page.portray("sign-in")?;
        sign_in(&site, &page)
    })?;
    views::check(rig, &site, &page)?;
    keyboard::check(rig, &site, &page)?;
    markup::check(rig, &site, &page)?;
    check_console(rig, &page)?;
    rig.check("signing out forgets the token, and so does the gateway's refusing it", || {
        let is_forgotten = "sessionStorage.length == 0 && !!document.querySelector('#token')";
        page.click("#sign-out")?;
        page.wait_until(is_forgotten)?;
        sign_in(&site, &page)?;
        page.run("sessionStorage.setItem('gatewright.token', 'a-token-of-yesterday')")?;
        page.wait_until(is_forgotten)?;
        sign_in(&site, &page)
    })?;
    rig.check("figures do not look live once the gateway is gone", || {
        drop((customers, site));
        page.wait_for(".notice", "out of date The gateway does not answer")?;
        page.go("explain")?;
        page.wait_for("h1", "Explain")?;
        page.wait_for(".notice", "out of date")
    })?;
    page.open("about:blank")?;
    page.complaints()?;
    quiet::check(rig, &page)?;
    println!("         screenshots are in {}", rig.folder.display());
    Ok(())
}

fn check_console(rig: &Rig, page: &Page) -> Result<()> {
    rig.check("no script failed, and the page's policy had nothing to block", || {
        let mut complaints = page.complaints()?;
        complaints
            .retain(|line| !EXPECTED.iter().any(|it| line.contains(&format!("status of {it}"))));
        ensure!(complaints.is_empty(), "{complaints:#?}");
        Ok(())
    })
}

fn sign_in(site: &Site, page: &Page) -> Result<()> {
    page.fill("#token", &site.token)?;
    page.press(ENTER)?;
    page.wait_for("nav", "Overview")
}
