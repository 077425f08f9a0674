//! Turns `--sync-url`, `--sync-host` and the `AWS_*` settings into a checked address.
//!
//! No message here quotes a setting's value, or a URL that may hold a password.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use object_store::Certificate;
use object_store::aws::AmazonS3ConfigKey;
use url::Url;

use super::format::{self, MAX_HOST_LEN};
use crate::config::{Remote, Secrets};
use crate::problem::Problem;
use crate::store::read;

const KEY_ID: &str = "AWS_ACCESS_KEY_ID";
const SECRET_KEY: &str = "AWS_SECRET_ACCESS_KEY";
/// In order of precedence.
const ENDPOINTS: [&str; 3] = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
/// Amazon ends the name of every S3 Express bucket with it.
const DIRECTORY_BUCKET_SUFFIX: &str = "--x-s3";
const URL_FORMS: &str = "use s3://bucket/prefix or file:///shared/dir";

pub enum BucketAddress {
    Directory(PathBuf),
    S3(S3Address),
}

pub struct S3Address {
    pub bucket: String,
    pub prefix: object_store::path::Path,
    /// None for Amazon's own.
    pub endpoint: Option<Url>,
    pub settings: Vec<(AmazonS3ConfigKey, String)>,
    /// Trusted besides the system's.
    pub authorities: Vec<Certificate>,
}

/// Whether a command-line argument names a store rather than a local directory.
pub fn is_url(argument: &OsStr) -> bool {
    let scheme = argument.to_str().and_then(|text| text.split_once("://"));
    scheme.is_some_and(|(scheme, _)| !scheme.is_empty() && !scheme.contains('/'))
}

impl BucketAddress {
    pub fn of(remote: &Remote) -> Result<Self, Problem> {
        let url = Url::parse(&remote.url).map_err(|error| bad_url(&error.to_string()))?;
        if has_login(&url) {
            return Err(
                Problem::new("the store's URL holds a user name or password")
                    .cure(format!("give the keys in {KEY_ID} and {SECRET_KEY}")),
            );
        }
        if url.query().is_some() || url.fragment().is_some() {
            return Err(bad_url("it has a part after ? or #"));
        }
        match url.scheme() {
            "s3" => S3Address::of(&url, remote).map(Self::S3),
            "file" => (url.to_file_path().ok())
                .filter(|_| remote.url.contains(":/"))
                .map(Self::Directory)
                .ok_or_else(|| bad_url("it names no absolute path on this machine")),
            other => Err(bad_url(&format!("{other}:// is not supported"))),
        }
    }
}

impl S3Address {
    fn of(url: &Url, remote: &Remote) -> Result<Self, Problem> {
        let bucket = (url.host_str())
            .filter(|name| url.port().is_none() && name.chars().all(format::is_host_character))
            .ok_or_else(|| {
                Problem::new("the store's URL names no bucket")
                    .cure("use s3://bucket/prefix, with the server in AWS_ENDPOINT_URL")
            })?;
        let endpoint = endpoint(&remote.settings)?;
        if endpoint.is_none() && bucket.ends_with(DIRECTORY_BUCKET_SUFFIX) {
            return Err(Problem::new(format!("{bucket} is a directory bucket"))
                .evidence("such a bucket cannot be listed from a given key on, as each poll is")
                .cure("use a general purpose bucket"));
        }
        let prefix = object_store::path::Path::from_url_path(url.path())
            .map_err(|_| bad_url("its prefix has an empty part or a control character"))?;
        require_keys(remote)?;
        Ok(Self {
            bucket: bucket.to_owned(),
            prefix,
            endpoint,
            settings: client_settings(&remote.settings)?,
            authorities: authorities(&remote.settings)?,
        })
    }
}

/// Without both keys the client would go looking for an instance role by itself.
fn require_keys(remote: &Remote) -> Result<(), Problem> {
    let missing: Vec<&str> = [KEY_ID, SECRET_KEY]
        .into_iter()
        .filter(|name| setting(&remote.settings, name).is_none())
        .collect();
    if missing.is_empty() || (remote.instance_role && missing.len() == 2) {
        return Ok(());
    }
    Err(
        Problem::new(format!("there are no keys for {}", remote.url))
            .evidence(format!("not set: {}", missing.join(", ")))
            .cure("export both, or pass --sync-instance-role to use this machine's role"),
    )
}

fn endpoint(settings: &Secrets) -> Result<Option<Url>, Problem> {
    let given = |name| Some((name, setting(settings, name)?));
    let Some((name, value)) = ENDPOINTS.into_iter().find_map(given) else {
        return Ok(None);
    };
    let is_server = |url: &Url| {
        let host = url.host_str().unwrap_or_default();
        let is_plain = |c| format::is_host_character(c) || "[:]".contains(c);
        matches!(url.scheme(), "http" | "https") && host.chars().all(is_plain) && !has_login(url)
    };
    match Url::parse(value) {
        Ok(url) if is_server(&url) => Ok(Some(url)),
        _ => Err(Problem::new(format!("{name} is not the URL of a server"))
            .cure("write it as https://host or http://host:port, with no user name")),
    }
}

/// The settings that the client knows. It panics on a value that cannot go in a header.
fn client_settings(settings: &Secrets) -> Result<Vec<(AmazonS3ConfigKey, String)>, Problem> {
    use AmazonS3ConfigKey::{AccessKeyId, DefaultRegion, Region, SecretAccessKey, Token};

    let mut known = Vec::new();
    for (name, value) in settings.0.iter().filter(|(_, value)| !value.is_empty()) {
        let Ok(key) = name.to_ascii_lowercase().parse() else {
            continue;
        };
        let is_usable = match key {
            Region | DefaultRegion => value.chars().all(format::is_host_character),
            AccessKeyId | SecretAccessKey | Token => !value.chars().any(char::is_control),
            _ => true,
        };
        if !is_usable {
            return Err(Problem::new(format!("{name} holds a stray character"))
                .cure("look for a line break or space that was copied with it"));
        }
        known.push((key, value.clone()));
    }
    Ok(known)
}

fn authorities(settings: &Secrets) -> Result<Vec<Certificate>, Problem> {
    let Some(path) = setting(settings, "AWS_CA_BUNDLE") else {
        return Ok(Vec::new());
    };
    let unusable = |reason: String| {
        Problem::new("AWS_CA_BUNDLE is unusable")
            .evidence(reason)
            .cure("name a file of certificates in PEM form")
    };
    let pem = read::input(path.as_ref()).map_err(|error| unusable(error.to_string()))?;
    (Certificate::from_pem_bundle(&pem).ok())
        .filter(|certificates| !certificates.is_empty())
        .ok_or_else(|| unusable("no certificate can be read from it".to_owned()))
}

fn setting<'a>(settings: &'a Secrets, wanted: &str) -> Option<&'a str> {
    let mut set = settings.0.iter().filter(|(_, value)| !value.is_empty());
    let (_, value) = set.find(|(name, _)| name == wanted)?;
    Some(value)
}

fn has_login(url: &Url) -> bool {
    !url.username().is_empty() || url.password().is_some()
}

fn bad_url(reason: &str) -> Problem {
    Problem::new(format!("the store's URL is unusable: {reason}")).cure(URL_FORMS)
}

/// This host's name in the bucket. The default tells apart two campaigns on one machine.
pub fn host_name(remote: &Remote, output_root: &Path) -> Result<String, Problem> {
    match &remote.host {
        Some(name) if format::is_host_name(name) => Ok(name.clone()),
        Some(name) => Err(Problem::new(format!("{name:?} cannot name a host")).cure(format!(
            "give --sync-host up to {MAX_HOST_LEN} letters, digits, dots, hyphens and underscores"
        ))),
        None => {
            let machine = nix::unistd::gethostname().unwrap_or_default();
            let machine: String = (machine.to_string_lossy().chars())
                .filter(|&character| format::is_host_character(character))
                .take(MAX_HOST_LEN - 7)
                .collect();
            let root = (output_root.canonicalize()).unwrap_or_else(|_| output_root.to_owned());
            let place = format::sha1(root.as_os_str().as_bytes());
            Ok(format!("{machine}-{}", &place[..6]))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: [(&str, &str); 2] = [(KEY_ID, "id"), (SECRET_KEY, "hunter2")];

    fn address(url: &str, settings: &[(&str, &str)]) -> Result<BucketAddress, Problem> {
        let owned = |&(name, value): &(&str, &str)| (name.to_owned(), value.to_owned());
        BucketAddress::of(&Remote {
            url: url.to_owned(),
            host: None,
            instance_role: false,
            settings: Secrets(settings.iter().map(owned).collect()),
        })
    }

    fn refusal(url: &str, settings: &[(&str, &str)]) -> String {
        address(url, settings).err().expect(url).to_string()
    }

    #[test]
    fn an_s3_url_gives_bucket_and_prefix_and_the_most_specific_endpoint_wins() {
        let endpoints = [
            ("AWS_ENDPOINT_URL", "http://127.0.0.1:1"),
            ("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:2"),
        ];
        let Ok(BucketAddress::S3(s3)) =
            address("s3://corpora/png/a%20b/", &[KEYS, endpoints].concat())
        else {
            panic!("not an S3 address");
        };
        assert_eq!(
            (s3.bucket.as_str(), s3.prefix.as_ref()),
            ("corpora", "png/a b")
        );
        assert_eq!(s3.endpoint.unwrap().port(), Some(2));
    }

    #[test]
    fn missing_and_empty_keys_are_named() {
        assert!(refusal("s3://b", &[]).contains("not set: AWS_ACCESS_KEY_ID, AWS_SECRET"));
        assert!(refusal("s3://b", &[KEYS[0], (SECRET_KEY, "")]).contains("not set: AWS_SECRET"));
    }

    #[test]
    fn a_directory_bucket_is_refused() {
        assert!(refusal("s3://b--usw2-az1--x-s3", &KEYS).contains("general purpose"));
    }

    #[test]
    fn unusable_urls_are_refused_without_being_quoted() {
        for url in [
            "hunter2",
            "s3://id:hunter2@bucket/prefix",
            "s3://bucket/prefix?secret=hunter2",
            "s3://bucket:9000/hunter2",
            "s3:///hunter2",
            "s3://bucket/a//hunter2",
            "gs://hunter2",
            "file://hunter2/dir",
            "file:hunter2",
        ] {
            assert!(!refusal(url, &KEYS).contains("hunter2"), "{url}");
        }
    }

    #[test]
    fn unusable_settings_are_named_without_being_quoted() {
        for bad in [
            ("AWS_SESSION_TOKEN", "hunter2\n"),
            ("AWS_REGION", "hunter2 "),
            ("AWS_CA_BUNDLE", "/no/hunter2"),
            ("AWS_ENDPOINT_URL", "hunter2:9000"),
            ("AWS_ENDPOINT_URL", "http://id:hunter2@127.0.0.1"),
        ] {
            let message = refusal("s3://b", &[KEYS[0], KEYS[1], bad]);
            assert!(
                message.contains(bad.0) && !message.contains("hunter2"),
                "{message}"
            );
        }
    }

    #[test]
    fn directories_are_not_urls() {
        assert!(is_url("s3://b".as_ref()) && is_url("file:///d".as_ref()));
        assert!(!is_url("out".as_ref()) && !is_url("./s3://b".as_ref()));
    }
}
