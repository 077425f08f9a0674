//! A real S3 server on loopback: `s3s-fs`, which keeps each object as a file.

mod proxy;

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use nix::sys::signal::Signal;

use crate::common::{Campaign, Finished, Process, Scratch, command, rfuzz, run};

pub use proxy::Proxy;

pub const URL: &str = "s3://corpora/doors";
pub const KEY_ID: &str = "AKIDONLYFORTESTS";
pub const SECRET: &str = "secret-only-for-tests";

pub struct Server {
    scratch: Scratch,
    port: u16,
    process: Option<Process>,
}

impl Server {
    pub fn start() -> Self {
        let scratch = Scratch::new();
        fs::create_dir(scratch.path("corpora")).unwrap();
        let free = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap();
        let mut server = Self {
            scratch,
            port: free.port(),
            process: None,
        };
        server.restart();
        server
    }

    /// On the same port, with the same objects.
    pub fn restart(&mut self) {
        let mut server = command("s3s-fs");
        server.args(["--host", "127.0.0.1", "--port", &self.port.to_string()]);
        server
            .args(["--access-key", KEY_ID, "--secret-key", SECRET])
            .arg(self.scratch.root());
        let process = self.process.insert(Process::spawn(&mut server));
        process.wait_until("the server", || {
            TcpStream::connect(("127.0.0.1", self.port)).is_ok()
        });
    }

    pub fn kill(&mut self) {
        self.process.take().unwrap().stop(Signal::SIGKILL);
    }

    pub fn signal(&mut self, signal: Signal) {
        self.process.as_mut().unwrap().signal(signal);
    }

    pub fn variables(&self) -> [(&'static str, String); 4] {
        [
            (
                "AWS_ENDPOINT_URL",
                format!("http://127.0.0.1:{}", self.port),
            ),
            ("NO_PROXY", "127.0.0.1".to_owned()),
            ("AWS_ACCESS_KEY_ID", KEY_ID.to_owned()),
            ("AWS_SECRET_ACCESS_KEY", SECRET.to_owned()),
        ]
    }

    /// Makes `campaign` the host `name` of the fleet.
    pub fn enlist(&self, campaign: Campaign, name: &str) -> Campaign {
        let campaign = campaign.flags(["--sync-url", URL, "--sync-host", name]);
        let set = |campaign: Campaign, (name, value)| campaign.env(name, value);
        self.variables().into_iter().fold(campaign, set)
    }

    /// As [`Self::enlist`], with a proxy of the host's own in between.
    pub fn enlist_by_proxy(&self, campaign: Campaign, name: &str) -> (Campaign, Proxy) {
        let proxy = Proxy::start(self.port);
        let host = self.enlist(campaign, name);
        (host.env("AWS_ENDPOINT_URL", proxy.endpoint()), proxy)
    }

    /// The folder that a request's path starts from.
    pub fn root(&self) -> PathBuf {
        self.scratch.root().into()
    }

    /// Runs a subcommand with the settings for this server.
    pub fn tool(&self, arguments: &[&str]) -> Finished {
        let mut tool = rfuzz();
        run(tool
            .envs(self.variables())
            .current_dir(self.scratch.root())
            .args(arguments))
    }

    /// Stores an object under the campaign's prefix, and returns its file.
    pub fn put(&self, key: &str, body: &[u8]) -> PathBuf {
        self.scratch.write(format!("corpora/doors/{key}"), body)
    }

    /// Every input in the batches of `kind`, read as `docs/reference/output.md` says.
    pub fn inputs(&self, kind: &str) -> Vec<Vec<u8>> {
        let shards = fs::read_dir(self.scratch.path("corpora/doors/v1").join(kind));
        let shards = shards.into_iter().flatten().flatten();
        let mut inputs = Vec::new();
        for file in shards.flat_map(|shard| crate::common::files_in(shard.path())) {
            let body = fs::read(file).unwrap();
            let mut rest = body.strip_prefix(b"RFUZZB1\n").unwrap();
            while let Some((len, data)) = rest.split_first_chunk() {
                let (input, after) = data.split_at(u32::from_le_bytes(*len) as usize);
                inputs.push(input.to_vec());
                rest = after;
            }
        }
        inputs
    }
}

/// A batch of one input.
pub fn batch(input: &[u8]) -> Vec<u8> {
    [
        b"RFUZZB1\n".as_slice(),
        &(input.len() as u32).to_le_bytes(),
        input,
    ]
    .concat()
}

/// The key of a queue batch that was published `age_s` ago.
pub fn batch_key(age_s: u64, body: &[u8]) -> String {
    let stamp = UNIX_EPOCH.elapsed().unwrap().as_secs() - age_s;
    let sha1 = sha1_smol::Sha1::from(body).digest();
    format!("v1/queue/{}/{stamp}-{sha1}-elsewhere.batch", stamp / 1000)
}
