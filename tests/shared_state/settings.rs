//! What `gatewright check` says to a wrong `[redis]`.

use super::*;

const REFUSED: &str = "
prefix = 'p' ==> exactly one of url, sentinel and cluster
url = 'redis://h'; cluster.urls = 'redis://h' ==> exactly one of
url = 'redis://h'; on-failure = 'alow' ==> did you mean \"allow\"
url = 'redis://:hunter2@h'; password = 'hunter2' ==> the URL gives this too
url = 'redis://h/1'; database = 2 ==> the URL gives this too
url = 'redis://h'; username = 'u' ==> this user has no password
url = 'redis://h'; tls.ca = 'ca.pem' ==> start the URL with rediss://
url = 'rediss://h'; tls.ca = 'absent.pem' ==> cannot read
url = 'rediss://h'; tls.cert = 'ca.pem' ==> give both or neither
url = 'rediss://h'; tls = { ca = 'ca.pem', server-name = 'a b' } ==> expected a host name
url = 'rediss://:hunter2@h#insecure' ==> always verified
cluster.urls = [] ==> list at least one server
cluster.urls = 'h:6379' ==> expected a URL such as
cluster.urls = ['redis://a', 'redis://:hunter2@b'] ==> only a host and a port
cluster.urls = ['redis://a', 'rediss://b'] ==> some of these URLs have TLS
cluster.urls = 'unix:///s' ==> need TCP
cluster.urls = 'redis://h'; database = 1 ==> uses database 0
sentinel.urls = 'redis://h' ==> master
sentinel = { master = '', urls = 'redis://h' } ==> sentinel.master is empty
sentinel = { master = 'm', urls = 'redis://h', pasword = 'x' } ==> did you mean \"password\"
";

#[test]
fn a_mistake_is_refused_with_its_place_and_without_a_password() {
    for case in REFUSED.trim().lines() {
        let (lines, complaint) = case.split_once(" ==> ").unwrap();
        let table = format!("[redis]\n{}\n", lines.replace("; ", "\n"));
        let builder = Gateway::builder().file("ca.pem", Authority::new().pem());
        let folder = builder.write(table + &route("api", "http://127.0.0.1:1", ""));

        let stderr = folder.run(&["check"]).assert_code(1).stderr;

        assert_contains(&stderr, complaint);
        assert_contains(&stderr, "gateway.toml:");
        assert!(!stderr.contains("hunter2"), "{stderr}");
    }
}
