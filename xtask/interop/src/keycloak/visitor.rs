//! curl with a cookie jar. Unlike with a browser, a check sees every redirect, and can copy the
//! jar or lose an answer.

use std::fs;

use anyhow::{Context, Result, bail, ensure};
use tempfile::NamedTempFile;

use crate::toolbox::http::Call;

const MAX_REDIRECTS: usize = 10;

pub(crate) struct Visitor {
    jar: NamedTempFile,
}

pub(crate) struct Page {
    pub(crate) status: u16,
    pub(crate) body: String,
    /// Empty unless it is a redirect.
    pub(crate) location: String,
    pub(crate) header_bytes: usize,
}

impl Visitor {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self { jar: NamedTempFile::new()? })
    }

    pub(crate) fn copy(&self) -> Result<Self> {
        let copy = Self::new()?;
        fs::copy(&self.jar, &copy.jar)?;
        Ok(copy)
    }

    /// As a page's script would ask.
    pub(crate) fn status(&self, url: &str) -> Result<u16> {
        Ok(self.send(Call::get(url))?.status)
    }

    /// Loads a page, and follows no redirect.
    pub(crate) fn load(&self, url: &str) -> Result<Page> {
        self.send(Call::get(url).header("Accept", "text/html"))
    }

    pub(crate) fn follow(&self, url: &str) -> Result<Page> {
        let mut page = self.load(url)?;
        for _ in 0..MAX_REDIRECTS {
            if page.location.is_empty() {
                return Ok(page);
            }
            page = self.load(&page.location)?;
        }
        bail!("{url} leads to more than {MAX_REDIRECTS} redirects")
    }

    /// Goes from `url` to Keycloak's form, and gives the form's address.
    pub(crate) fn find_form(&self, url: &str) -> Result<String> {
        let Page { status, body, .. } = self.follow(url)?;
        let form =
            body.split_once("id=\"kc-form-login\"").and_then(|(_, it)| it.split_once("action=\""));
        let action = form.and_then(|(_, rest)| rest.split('"').next());
        let action =
            action.with_context(|| format!("{url} led to {status}, and no form:\n{body}"))?;
        Ok(action.replace("&amp;", "&"))
    }

    /// Fills in the form, and gives the callback that Keycloak sends the browser to.
    pub(crate) fn sign_in(&self, url: &str, user: &str) -> Result<String> {
        let form = format!("username={user}&password={user}-password");
        let page = self.send(Call::new("POST", &self.find_form(url)?).option("--data", form))?;
        ensure!(page.status == 302, "Keycloak's form gave {}:\n{}", page.status, page.body);
        Ok(page.location)
    }

    /// Gives the callback's answer.
    pub(crate) fn log_in(&self, url: &str, user: &str) -> Result<Page> {
        let back = self.load(&self.sign_in(url, user)?)?;
        ensure!(back.location == url, "the callback gave {}: {}", back.status, back.body);
        let status = self.status(url)?;
        ensure!(status == 200, "{url} gave {status} after the login");
        Ok(back)
    }

    /// Those of the gateway, as the jar has them.
    pub(crate) fn cookies(&self) -> Result<Vec<String>> {
        let jar = fs::read_to_string(&self.jar)?;
        let mut ours =
            Vec::from_iter(jar.lines().filter(|it| it.contains("gatewright-")).map(String::from));
        ours.sort();
        Ok(ours)
    }

    pub(crate) fn send(&self, call: Call) -> Result<Page> {
        let call = call.option("--cookie", self.jar.path()).option("--cookie-jar", self.jar.path());
        // Whatever its name, every host is this machine.
        let call = call.option("--connect-to", "::127.0.0.1:");
        let answer =
            call.option("--write-out", "\n%{size_header} %{redirect_url}\n%{http_code}").send()?;
        let (body, last) = answer.body.rsplit_once('\n').unwrap_or(("", &answer.body));
        let (size, location) = last.split_once(' ').context("curl gave no size")?;
        Ok(Page {
            status: answer.status,
            body: body.into(),
            location: location.into(),
            header_bytes: size.parse()?,
        })
    }
}
