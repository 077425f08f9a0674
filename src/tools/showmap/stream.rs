//! `showmap -S`: inputs on stdin and their maps on stdout, for programs that drive a target.

use std::io::{self, Read, Write};
use std::time::Duration;

use anyhow::{Context, Result, bail};

use crate::batch::MAX_INPUT_LEN;
use crate::signals;
use crate::target::{Executor, Run, Verdict};
use crate::tools::replay::view::CountView;

/// Serves requests until one is empty or stdin ends.
pub fn serve(executor: &mut Executor, view: CountView, timeout: Duration) -> Result<()> {
    let (mut requests, mut answers) = (Stoppable(io::stdin().lock()), io::stdout().lock());
    let mut input = Vec::new();
    while read_request(&mut requests, &mut input)? {
        let run = executor.run(&input, timeout)?;
        let tuples: Vec<_> = view.tuples(executor.trace()).collect();
        let mut answer = status(&run)?.to_ne_bytes().to_vec();
        answer.extend((tuples.len() as u32).to_ne_bytes());
        for (edge, value) in tuples {
            answer.extend(edge.to_ne_bytes());
            answer.push(value);
        }
        // The lengths of the target's stdout and stderr, which AFL++ also leaves empty.
        answer.extend([0; 8]);
        answers
            .write_all(&answer)
            .and_then(|()| answers.flush())
            .context("cannot answer on stdout")?;
    }
    Ok(())
}

fn read_request(requests: &mut impl Read, input: &mut Vec<u8>) -> Result<bool> {
    let mut length = [0; 4];
    if requests.read_exact(&mut length).is_err() {
        return Ok(false);
    }
    let len = u32::from_ne_bytes(length) as usize;
    if len > MAX_INPUT_LEN {
        bail!("a request announces {len} bytes, and the limit is {MAX_INPUT_LEN}");
    }
    input.resize(len, 0);
    requests
        .read_exact(input)
        .with_context(|| format!("a request ends before its {len} bytes"))?;
    Ok(len > 0)
}

/// The verdict in the low byte, and the exit code or signal in the high one.
fn status(run: &Run) -> Result<u16> {
    let (verdict, detail) = match run.verdict {
        Verdict::Ok => (0, run.exit_code.unwrap_or(0)),
        Verdict::Timeout => (1, 0),
        Verdict::Crash { signal } => (2, signal),
        Verdict::Interrupted => bail!("the run was interrupted"),
    };
    Ok(u16::from_le_bytes([verdict, detail as u8]))
}

/// A reader that ends on a request to stop, where `read_exact` would try again.
pub struct Stoppable<R>(pub R);

impl<R: Read> Read for Stoppable<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if signals::stop_requested() {
            return Ok(0);
        }
        self.0.read(buffer)
    }
}
