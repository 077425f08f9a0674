//! A proxy on loopback before the test's own S3 server, which counts requests and injects faults.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

/// Given a request's first line, gives the status and body to answer with in the server's place.
type Fault = Box<dyn FnMut(&str) -> Option<(u16, &'static str)> + Send>;
/// Runs once the server has dealt with a request, before the client hears of it.
type AfterRequest = Box<dyn FnMut(&str) + Send>;

#[derive(Default)]
struct Rules {
    fault: Option<Fault>,
    after: Option<AfterRequest>,
    requests: Vec<String>,
}

pub struct Proxy {
    port: u16,
    rules: Arc<Mutex<Rules>>,
}

impl Proxy {
    pub fn start(server_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self {
            port: listener.local_addr().unwrap().port(),
            rules: Arc::default(),
        };
        let rules = Arc::clone(&proxy.rules);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let rules = Arc::clone(&rules);
                thread::spawn(move || serve(&client, server_port, &rules));
            }
        });
        proxy
    }

    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn inject(&self, fault: impl FnMut(&str) -> Option<(u16, &'static str)> + Send + 'static) {
        self.rules.lock().unwrap().fault = Some(Box::new(fault));
    }

    pub fn after_each(&self, after: impl FnMut(&str) + Send + 'static) {
        self.rules.lock().unwrap().after = Some(Box::new(after));
    }

    pub fn mend(&self) {
        let mut rules = self.rules.lock().unwrap();
        (rules.fault, rules.after) = (None, None);
    }

    /// The number of requests so far whose first line has `text`.
    pub fn count(&self, text: &str) -> usize {
        let requests = &self.rules.lock().unwrap().requests;
        requests.iter().filter(|line| line.contains(text)).count()
    }
}

/// One request for each connection, so that the end of an answer needs no parsing.
fn serve(mut client: &TcpStream, server_port: u16, rules: &Mutex<Rules>) -> io::Result<()> {
    let (line, request) = read_request(client)?;
    let fault = {
        let mut rules = rules.lock().unwrap();
        rules.requests.push(line.clone());
        rules.fault.as_mut().and_then(|fault| fault(&line))
    };
    if let Some((status, body)) = fault {
        let head = format!("Connection: close\r\nContent-Length: {}", body.len());
        return write!(client, "HTTP/1.1 {status} Fault\r\n{head}\r\n\r\n{body}");
    }
    let mut server = TcpStream::connect(("127.0.0.1", server_port))?;
    let mut answer = Vec::new();
    server.write_all(&request)?;
    server.read_to_end(&mut answer)?;
    if let Some(after) = &mut rules.lock().unwrap().after {
        after(&line);
    }
    client.write_all(&answer)
}

/// The first line, and the whole request as it is to be passed on.
fn read_request(client: &TcpStream) -> io::Result<(String, Vec<u8>)> {
    let mut reader = BufReader::new(client);
    let lines = reader.by_ref().lines().map_while(Result::ok);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    let length = |line: &String| line.strip_prefix("content-length: ")?.parse().ok();
    let mut request = (head.join("\r\n") + "\r\nconnection: close\r\n\r\n").into_bytes();
    let body_len = head.iter().find_map(length).unwrap_or(0);
    reader.take(body_len).read_to_end(&mut request)?;
    Ok((head.first().cloned().unwrap_or_default(), request))
}
