//! `gatewright upgrade`, and systemd's sockets and notifications.

use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use rustix::process::{Pid, Signal, kill_process};

use super::*;
use crate::admin::{self, ADMIN};

/// A process that an upgrade has started, which is no child of the test.
struct Successor(Pid);

impl Successor {
    fn of(gateway: &Gateway, number: usize) -> Self {
        let line = &gateway.log.wait_for_count("upgraded", number)[number - 1];
        Self(Pid::from_raw(line["pid"].as_i64().unwrap() as i32).unwrap())
    }
}

/// Once it has been replaced, its id may be another process's, so it must be forgotten then.
impl Drop for Successor {
    fn drop(&mut self) {
        let _ = kill_process(self.0, Signal::KILL);
    }
}

fn upgrade(gateway: &Gateway) -> Outcome {
    gateway.folder.run(&["upgrade", "--url", &format!("http://{}", admin::address_of(gateway))])
}

/// Runs the binary through the link `bin`, which a test can point elsewhere.
fn start_by_link(config: String, environment: &[(&str, &std::path::Path)]) -> Gateway {
    let folder = Gateway::builder().server("watch = false").write(config);
    let usual = folder.command(&[]);
    symlink(usual.get_program(), folder.path("bin")).unwrap();
    let mut command = Command::new(folder.path("bin"));
    command.arg("run").current_dir(folder.path("")).envs(environment.iter().copied());
    command.envs(usual.get_envs().filter_map(|(name, value)| Some((name, value?))));
    Gateway::spawn(command, folder)
}

#[test]
fn under_load_no_connection_is_refused_and_no_request_fails() {
    let (backend, slow) = (Backend::echo(), RawBackend::new());
    let health = "[[routes]]\nid = 'health'\nmatch = { path = '/health' }\nhealth = true\n";
    let gateway = Gateway::start(format!(
        "{ADMIN}{health}{}{}",
        route("api", &backend, ""),
        route("slow", &slow, "")
    ));
    let (mut waiting, mut server) = (gateway.get("/slow").open(), slow.accept_request());
    let (stops, answered) = (AtomicBool::new(false), AtomicUsize::new(0));
    let load = |call: Call| {
        let mut wire = call.connect();
        while !stops.load(Relaxed) {
            if call.send_on(&mut wire).assert_status(200).header("connection") == Some("close") {
                wire = call.connect();
            }
            answered.fetch_add(1, Relaxed);
        }
    };
    let goes_on = || {
        let before = answered.load(Relaxed);
        eventually("requests are answered", || answered.load(Relaxed) > before + 100);
    };

    let _last = std::thread::scope(|scope| {
        scopeguard::defer!(stops.store(true, Relaxed));
        let post = gateway.post("/api").body("a");
        for call in
            [post.clone(), post.clone(), post.header("Connection", "close"), gateway.get("/health")]
        {
            scope.spawn(|| load(call));
        }
        goes_on();
        assert_contains(upgrade(&gateway).assert_code(0).stdout, "serves, as process");
        let first = Successor::of(&gateway, 1);
        goes_on();
        kill_process(first.0, Signal::USR2).unwrap();
        let second = Successor::of(&gateway, 2);
        std::mem::forget(first);
        gateway.log.wait_for("stopped");
        goes_on();
        second
    });

    server.send(RawBackend::OK);
    assert_eq!(waiting.read_message().text(), "ok");
    assert!(
        gateway.log.wait_for_count("stopped", 2).iter().all(|line| line["connections_cut"] == 0)
    );
    gateway.get("/api").send().assert_status(200);
}

#[test]
fn a_successor_that_cannot_start_leaves_the_old_process_serving() {
    let backend = Backend::saying("ok");
    let gateway = start_by_link(format!("{ADMIN}{}", route("api", &backend, "")), &[]);

    gateway.folder.replace(
        "gateway.toml",
        gateway.config(format!("{ADMIN}{}", route("api", &backend, "{ use = 'unheard-of' }"))),
    );
    let refusal = upgrade(&gateway).assert_code(1).stderr;
    assert_contains(&refusal, "no filter or plugin named `unheard-of`");
    assert_contains(&refusal, "the old process serves on");

    gateway.folder.replace("bin", "#!/bin/sh\nexit 3\n");
    assert_contains(upgrade(&gateway).assert_code(1).stderr, "cannot start");
    std::fs::set_permissions(gateway.folder.path("bin"), PermissionsExt::from_mode(0o755)).unwrap();
    assert_contains(upgrade(&gateway).assert_code(1).stderr, "ended without taking the listeners");

    gateway.get("/api").send().assert_status(200);
    assert_eq!(gateway.log.wait_for_count("upgrade failed", 3).len(), 3);
}

#[test]
fn systemd_is_told_when_the_gateway_is_ready_and_which_process_follows() {
    let (backend, folder) = (Backend::saying("ok"), Folder::new());
    let systemd = UnixDatagram::bind(folder.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let next = || {
        let mut message = [0; 100];
        let length = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).trim().to_owned()
    };
    let gateway =
        start_by_link(route("api", &backend, ""), &[("NOTIFY_SOCKET", &folder.path("notify"))]);
    assert_eq!(next(), "READY=1");

    gateway.signal(Signal::USR2);

    let successor = Successor::of(&gateway, 1);
    assert_eq!(next(), format!("MAINPID={}", successor.0.as_raw_pid()));
}

#[test]
fn a_socket_from_systemd_is_served_with_the_connections_that_waited_in_it() {
    let (backend, socket) = (Backend::saying("ok"), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = socket.local_addr().unwrap();
    let mut early = Call::new(address, "GET", "/api").open();
    let folder = Gateway::builder()
        .listener(&format!("address = '{address}'"))
        .write(format!("{ADMIN}{}", route("api", &backend, "")));
    let script = "exec 3<&0 0</dev/null\nexport LISTEN_FDS=1 LISTEN_PID=$$ SYSTEMD_EXEC_PID=$$";
    let mut command = folder.command_after(script, &["run"]);
    command.stdin(OwnedFd::from(socket)).env_remove("NOTIFY_SOCKET");

    let gateway = Gateway::spawn(command, folder);

    early.read_message().assert_status(200);
    assert_contains(upgrade(&gateway).assert_code(1).stderr, "Type=notify");
}
