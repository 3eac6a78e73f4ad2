//! From `[redis]` to addresses, accounts and TLS. No error quotes a URL, which may hold a password.

use redis::{ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo};
use rustls::pki_types::ServerName;

use super::connection::{Address, Dialer, Tls};
use super::directory::{Directory, Question};
use crate::client::tls;
use crate::config::redis::{Account, Topology};
use crate::config::{self, ConfigError, Secret};

pub(super) enum PrimarySource {
    Fixed(Address),
    Asked(Directory),
}

struct Url {
    address: Address,
    has_tls: bool,
    login: RedisConnectionInfo,
}

/// How to reach the servers that hold the data, and where they are.
pub(super) fn read(config: &config::Redis) -> Result<(Dialer, PrimarySource), ConfigError> {
    let first = Url::parse(&config.url)?;
    let tls = match &config.tls {
        _ if first.has_tls => Some(tls(config)?),
        None => None,
        Some(table) => {
            let error = table.location.error("these settings have no effect on a URL without TLS");
            return Err(error.with_fix("start the URL with rediss://"));
        }
    };
    let login = with_database(with_account(first.login.clone(), &config.account)?, config)?;
    let dialer = Dialer { login, tls, checks_role: false };
    let directory = |dialer, question| {
        let seeds = addresses(config, first.has_tls)?;
        let directory = Directory { dialer, seeds, question, timeout: config.timeout };
        Ok::<_, ConfigError>(PrimarySource::Asked(directory))
    };
    Ok(match &config.topology {
        Topology::Single => (dialer, PrimarySource::Fixed(first.address)),
        Topology::Cluster => (dialer.clone(), directory(dialer, Question::Slots)?),
        Topology::Sentinel { master, account } => {
            let login = with_account(RedisConnectionInfo::default(), account)?;
            let sentinels = Dialer { login, ..dialer.clone() };
            let source = directory(sentinels, Question::Primary(master.clone()))?;
            (Dialer { checks_role: true, ..dialer }, source)
        }
    })
}

/// The addresses that `[redis]` lists, and the number of the database.
pub(super) fn servers_and_database(
    config: &config::Redis,
) -> Result<(Vec<String>, i64), ConfigError> {
    let urls = std::iter::once(&config.url).chain(&config.other_urls);
    let servers = urls.map(|url| Url::parse(url).map(|url| url.address.to_string()));
    let login = with_database(Url::parse(&config.url)?.login, config)?;
    Ok((servers.collect::<Result<_, _>>()?, login.db()))
}

impl Url {
    fn parse(url: &Secret) -> Result<Self, ConfigError> {
        let malformed = || {
            url.location().error("this is not the URL of a Redis server").with_fix(
                "write redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], rediss://… or unix:///PATH, and \
                 percent-encode special characters in the password",
            )
        };
        let parsed = url.expose().into_connection_info().map_err(|_| malformed())?;
        let (address, has_tls) = match parsed.addr().clone() {
            ConnectionAddr::Tcp(host, port) => (Address::Tcp(host, port), false),
            ConnectionAddr::TcpTls { insecure: true, .. } => {
                let error = url.location().error("Redis's certificate is always verified");
                return Err(error.with_fix("remove #insecure, and set tls.ca or tls.server-name"));
            }
            ConnectionAddr::TcpTls { host, port, .. } => (Address::Tcp(host, port), true),
            ConnectionAddr::Unix(path) => (Address::Unix(path), false),
            _ => return Err(malformed()),
        };
        Ok(Self { address, has_tls, login: parsed.redis_settings().clone() })
    }
}

/// The addresses of the sentinels or cluster nodes. All must share one account and TLS setting.
fn addresses(config: &config::Redis, has_tls: bool) -> Result<Vec<Address>, ConfigError> {
    let address = |text: &Secret| {
        let (Url { address, has_tls: its_tls, login }, place) =
            (Url::parse(text)?, text.location());
        if login.username().is_some() || login.password().is_some() || login.db() != 0 {
            let error = place.error("a URL in this list can have only a host and a port");
            Err(error.with_fix("use the keys username, password and database"))
        } else if matches!(address, Address::Unix(_)) {
            Err(place.error("Sentinel and Cluster need TCP").with_fix("write redis://HOST:PORT"))
        } else if its_tls != has_tls {
            let error = place.error("some of these URLs have TLS and some have not");
            Err(error.with_fix("start all with rediss://, or all with redis://"))
        } else {
            Ok(address)
        }
    };
    std::iter::once(&config.url).chain(&config.other_urls).map(address).collect()
}

fn with_account(
    mut login: RedisConnectionInfo,
    account: &Account,
) -> Result<RedisConnectionInfo, ConfigError> {
    if let Some(username) = &account.username {
        if login.username().is_some() {
            return Err(given_twice(username.location()));
        }
        login = login.set_username(username.expose());
    }
    if let Some(password) = &account.password {
        if login.password().is_some() {
            return Err(given_twice(password.location()));
        }
        login = login.set_password(password.expose());
    }
    match &account.username {
        // Without a password, the gateway would silently connect as Redis's default user.
        Some(username) if login.password().is_none() => {
            Err(username.location().error("this user has no password").with_fix("add password"))
        }
        _ => Ok(login),
    }
}

fn with_database(
    login: RedisConnectionInfo,
    config: &config::Redis,
) -> Result<RedisConnectionInfo, ConfigError> {
    match &config.database {
        None => Ok(login),
        Some(database) if login.db() != 0 => Err(given_twice(&database.location)),
        Some(database) if database.value != 0 && config.topology == Topology::Cluster => {
            let error = database.location.error("in a cluster the gateway uses database 0");
            Err(error.with_fix("remove the key; prefix keeps gateways apart"))
        }
        Some(database) => Ok(login.set_db(database.value.into())),
    }
}

fn given_twice(place: &config::Location) -> ConfigError {
    place.error("the URL gives this too").with_fix("remove it from the URL")
}

fn tls(config: &config::Redis) -> Result<Tls, ConfigError> {
    let table = config.tls.as_deref();
    let ca = table.and_then(|it| it.ca.as_ref());
    let certificate = table.and_then(|it| it.certificate());
    let client = tls::client_config(ca, certificate.as_ref(), config.url.location())?;
    let server_name = table.and_then(|it| it.server_name.as_ref()).map(|name| {
        ServerName::try_from(name.value.clone())
            .map_err(|_| name.location.error("expected a host name or an IP address"))
    });
    Ok(Tls { connector: client.into(), server_name: server_name.transpose()? })
}
