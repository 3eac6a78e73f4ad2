//! Looks the client's address up in a MaxMind database, and gives the upstream its country.

mod database;
#[cfg(test)]
mod sample;

use std::fs::File;

use gatewright_sdk::prelude::*;

use crate::database::Database;

#[derive(serde::Deserialize)]
struct Settings {
    header: HeaderName,
}

struct GeoIp {
    header: HeaderName,
    database: Database,
}

#[filter]
impl Filter for GeoIp {
    /// A file that is no database refuses the load, and the last good one serves on.
    fn configure(Settings { header }: Settings) -> Result<Self> {
        let file = File::open(gatewright_sdk::file_path("city.mmdb"));
        let database =
            Database::open(file.context("add files.\"city.mmdb\" to the plugin's table")?);
        Ok(Self { header, database: database.context("city.mmdb is not a MaxMind database")? })
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        match self.database.text(exchange.client_ip(), &["country", "iso_code"])? {
            Some(country) => exchange.request().set_header(&self.header, country)?,
            // The client may have sent one of its own.
            None => exchange.request().remove_header(&self.header)?,
        }
        Ok(Verdict::Proceed)
    }
}

#[cfg(test)]
mod tests {
    use gatewright_sdk::testing::{Host, Request, json};

    use super::*;

    #[test]
    fn only_a_listed_address_has_a_country() -> Result<()> {
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, sample::database(8, "NO"))?;
        let filter = Host::new()
            .file("city.mmdb", file.path())
            .configure::<GeoIp>(json!({ "header": "x-country" }))?;
        let from = |address: [u8; 4]| {
            filter.run(Request::get("/").with_header("x-country", "SE").with_client_ip(address))
        };

        assert_eq!(from([127, 0, 0, 1]).forwarded().header("x-country"), Some("NO"));
        assert_eq!(from([192, 0, 2, 1]).forwarded().header("x-country"), None);
        Ok(())
    }
}
