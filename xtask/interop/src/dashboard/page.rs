//! The dashboard as its user sees and works it.

use std::ops::Deref;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde_json::json;

use crate::browser::{Browser, ENTER, TAB};
use crate::toolbox::http::eventually;

const PATIENCE: Duration = Duration::from_secs(90);
const MOST_TAB_STOPS: usize = 60;

pub(super) struct Page(pub(super) Browser);

impl Deref for Page {
    type Target = Browser;

    fn deref(&self) -> &Browser {
        &self.0
    }
}

impl Page {
    pub(super) fn go(&self, section: &str) -> Result<()> {
        self.click(&format!("nav a[href='#{section}']"))
    }

    /// Waits until a JavaScript expression is true.
    pub(super) fn wait_until(&self, expression: &str) -> Result<()> {
        let held = eventually(PATIENCE, || {
            ensure!(self.run(&format!("return {expression}"))? == true, "false: {expression}");
            Ok(())
        });
        held.inspect_err(|_| drop(self.screenshot("failure")))
    }

    /// Waits for an element whose text matches the regex. One space stands for any white space.
    pub(super) fn wait_for(&self, selector: &str, regex: &str) -> Result<()> {
        let (selector, regex) = (json!(selector), json!(regex));
        self.wait_until(&format!(
            r"[...document.querySelectorAll({selector})]
                .some(it => RegExp({regex}).test(it.innerText.replace(/\s+/g, ' ')))"
        ))
    }

    /// Presses Tab until the focus is on such an element, and visibly so.
    pub(super) fn tab_to(&self, selector: &str) -> Result<()> {
        let has_focus = format!(
            "const it = document.activeElement;
             return it.matches({}) && getComputedStyle(it).outlineStyle != 'none'",
            json!(selector)
        );
        for _ in 0..MOST_TAB_STOPS {
            if self.run(&has_focus)? == true {
                return Ok(());
            }
            self.press(TAB)?;
        }
        bail!("the Tab key does not reach {selector}")
    }

    pub(super) fn choose_by_keyboard(&self, selector: &str) -> Result<()> {
        self.tab_to(selector)?;
        self.press(ENTER)
    }

    /// Takes `NAME-light.png`, `NAME-dark.png` and `NAME-narrow.png`. The view must fit a phone.
    pub(super) fn portray(&self, name: &str) -> Result<()> {
        for scheme in ["dark", "light"] {
            self.prefer(scheme)?;
            self.screenshot(&format!("{name}-{scheme}"))?;
        }
        self.resize(390, 1100)?;
        self.screenshot(&format!("{name}-narrow"))?;
        let fits = self.run(
            "return [document.documentElement, ...document.querySelectorAll('.scrolls')]
                .every(it => it.scrollWidth <= it.clientWidth)",
        )?;
        ensure!(fits == true, "{name} is wider than a phone");
        self.fill_desktop()
    }

    pub(super) fn fill_desktop(&self) -> Result<()> {
        self.resize(1360, 900)
    }
}
