//! Samba and nginx on a loopback port, with the configuration that docs/network.md gives.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;

use tactfs_tests::command::{Run, command, shell};
use tactfs_tests::patience::eventually;
use tactfs_tests::pool::Pool;

use crate::watching::background::Background;

const MANUAL: &str = include_str!("../../../../docs/network.md");

pub struct Server {
    /// For Samba a command that takes smbclient's commands, and for nginx the URL of the pool.
    pub access: String,
    _process: Background,
}

/// The manual's first block in `language`, for this pool.
fn documented(language: &str, pool: &Pool) -> String {
    let block = MANUAL.split_once(&format!("```{language}\n")).unwrap().1.split_once("```").unwrap().0;
    assert!(block.contains("/srv/media"));
    block.replace("/srv/media", pool.root.to_str().unwrap())
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

fn start(mut server: Command, port: u16, log: &Path, access: String) -> Server {
    let output = fs::File::create(log).unwrap();
    let mut process = Background::start(server.stdout(output.try_clone().unwrap()).stderr(output));
    eventually("the server listens", || {
        assert!(process.is_running(), "the server ended: {}", fs::read_to_string(log).unwrap());
        TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
    Server { access, _process: process }
}

pub fn samba(pool: &Pool) -> Server {
    let (port, folder) = (free_port(), pool.scratch.path("samba"));
    let places =
        ["private dir", "lock directory", "state directory", "cache directory", "pid directory", "ncalrpc dir"];
    let places = places.map(|place| format!("{place} = {}\n", folder.display())).concat();
    let private = format!(
        "[global]\n{places}smb ports = {port}\ninterfaces = 127.0.0.1\nbind interfaces only = yes\n\
         disable netbios = yes\nload printers = no\nrpc start on demand helpers = no\nmulticast dns register = no\n\
         netbios name = test\nlog file = {}/log\n",
        folder.display()
    );
    let configuration = folder.join("smb.conf");
    fs::create_dir(&folder).unwrap();
    fs::write(&configuration, private + &documented("ini", pool)).unwrap();
    shell(&folder, "printf 'word\\nword\\n' | smbpasswd -c smb.conf -s -a nobody").succeeds();
    let mut smbd = command("smbd");
    smbd.args(["--foreground", "--no-process-group", "--debug-stdout", "-l"])
        .arg(&folder)
        .arg("-s")
        .arg(&configuration);
    let access = format!("smbclient //127.0.0.1/media -p {port} -s {} -U nobody%word -E -d 0", configuration.display());
    start(smbd, port, &folder.join("output"), access)
}

pub fn nginx(pool: &Pool) -> Server {
    let (port, folder) = (free_port(), pool.scratch.path("nginx"));
    let site = documented("nginx", pool);
    assert!(site.contains("listen 8080"));
    let site = site.replace("listen 8080", &format!("listen 127.0.0.1:{port}"));
    let places = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};\n"));
    // Debian's own nginx.conf turns sendfile on, so the site must work below that.
    let configuration = format!(
        "daemon off;\nuser nobody nogroup;\npid pid;\nerror_log stderr;\nworker_processes 2;\nevents {{}}\n\
         http {{\naccess_log off;\nsendfile on;\ntcp_nopush on;\n{}{site}}}\n",
        places.concat()
    );
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("nginx.conf"), configuration).unwrap();
    let mut nginx = command("nginx");
    nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(&folder);
    start(nginx, port, &folder.join("output"), format!("http://127.0.0.1:{port}"))
}
