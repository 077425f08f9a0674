//! What a mutator in another process sends.

use std::io::{BufReader, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::Duration;

use crate::batch::Batch;
use crate::plugin::CustomMutator;
use crate::plugin::channel::MutatorSocket;
use crate::plugin::harness::{self, Request, Server};
use crate::plugin::python::{self, Python};

/// Nobody reads our answers, so all of them must fit in the socket's buffer.
const LONGEST_STREAM: usize = 1024;
const MAX_LEN: usize = 16;

/// Our end of a socket on which `stream` has been sent, and the other end, to keep open.
fn socket_with(stream: &[u8]) -> (BufReader<MutatorSocket>, UnixStream) {
    let (ours, theirs) = MutatorSocket::open(harness::up_to(Duration::from_secs(2))).unwrap();
    let mut theirs = UnixStream::from(theirs);
    let len = stream.len().min(LONGEST_STREAM);
    theirs.write_all(&stream[..len]).unwrap();
    theirs.shutdown(Shutdown::Write).unwrap();
    (BufReader::new(ours), theirs)
}

/// Both clients own a process, whose group they kill.
fn idle_process() -> Child {
    Command::new("true").process_group(0).spawn().unwrap()
}

pub fn check_harness_frames(stream: &[u8]) {
    let (channel, _theirs) = socket_with(stream);
    let mut server = Server {
        child: idle_process(),
        channel,
        payload: Vec::new(),
        outgoing: Vec::new(),
        _sandbox: None,
    };
    let request = Request {
        input: b"input",
        other: b"",
        count: 3,
        max_len: MAX_LEN,
        seed: 0,
    };
    let mut havoc = |input: &mut Vec<u8>, limit: usize| assert!(input.len() <= limit && limit > 0);
    let mut batch = Batch::default();
    let _ = server.ask(&request, &mut batch, &mut havoc);
    assert!(batch.len() <= request.count);
    assert!((0..batch.len()).all(|index| batch.get(index).len() <= MAX_LEN));
}

pub fn check_python_answers(stream: &[u8]) {
    let (channel, _theirs) = socket_with(stream);
    let mut interpreter = idle_process();
    interpreter.wait().unwrap();
    let mut python = Python {
        module: "module".into(),
        interpreter,
        channel,
        hooks: 0,
        timeouts: python::CALL_TIMEOUTS,
        is_lost: false,
        message: Vec::new(),
    };
    let Ok(hooks) = python.answer(None, &mut Vec::new()) else {
        return;
    };
    python.hooks = hooks;
    let Ok(mut mutator) = CustomMutator::start("module".as_ref(), Box::new(python), 0) else {
        return;
    };
    if let Ok(output) = mutator.fuzz(b"input", None, MAX_LEN) {
        assert!(output.len() <= MAX_LEN);
    }
    if mutator.ask_havoc_percent().is_ok() {
        assert!(mutator.havoc_percent() <= 100);
    }
    let _ = mutator.describe(MAX_LEN);
}
