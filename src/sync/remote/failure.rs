//! Why a request failed, in words that are safe to show.
//!
//! S3's error bodies can quote the key id and the session token, so only their code is kept.

use std::error::Error;
use std::fmt;
use std::io::{self, ErrorKind};

use crate::problem::Problem;

/// S3's codes for a mistake in the settings, which no amount of waiting mends.
const REFUSALS: [(&str, &str); 11] = [
    ("NoSuchBucket", "create the bucket, or correct the URL"),
    ("InvalidBucketName", "correct the URL"),
    ("InvalidAccessKeyId", "check AWS_ACCESS_KEY_ID"),
    ("InvalidToken", "check AWS_SESSION_TOKEN"),
    ("SignatureDoesNotMatch", "check AWS_SECRET_ACCESS_KEY"),
    ("ExpiredToken", "renew AWS_SESSION_TOKEN"),
    ("TokenRefreshRequired", "renew AWS_SESSION_TOKEN"),
    ("KeyTooLongError", "shorten the URL's prefix"),
    (
        "AccessDenied",
        "allow these keys to list, get, put and delete under the prefix",
    ),
    (
        "AuthorizationHeaderMalformed",
        "set AWS_REGION to the bucket's region",
    ),
    ("RequestTimeTooSkewed", "set this machine's clock"),
];
const MAX_REASON_CHARS: usize = 120;

#[derive(Debug)]
pub struct RequestFailure {
    reason: String,
    /// The object is not there.
    pub is_missing: bool,
    /// The store or the file system does not allow the request.
    pub is_refusal: bool,
    /// What to change, if the store refuses these settings.
    pub cure: Option<&'static str>,
}

impl RequestFailure {
    pub fn new(reason: impl Into<String>) -> Self {
        Self {
            reason: reason.into(),
            is_missing: false,
            is_refusal: false,
            cure: None,
        }
    }

    pub fn explain(&self, url: &str) -> Problem {
        let cure = self.cure.unwrap_or(if url.starts_with("file:") {
            "check that the directory is mounted, and that you may read it"
        } else {
            "check that the store is up, and AWS_ENDPOINT_URL"
        });
        Problem::new(format!("cannot use {url}"))
            .evidence(&self.reason)
            .cure(cure)
    }

    fn from_answer(answer: &str) -> Self {
        let status: String = answer.chars().take_while(char::is_ascii_digit).collect();
        let code = answer.split_once("<Code>").map_or("", |(_, rest)| rest);
        let code: String = code
            .chars()
            .take_while(char::is_ascii_alphabetic)
            .take(40)
            .collect();
        let other_refusal = matches!(status.as_str(), "401" | "403")
            .then_some("check the keys, and what they are allowed");
        let refusal = REFUSALS.iter().find(|(refusal, _)| *refusal == code);
        Self {
            cure: refusal.map(|&(_, cure)| cure).or(other_refusal),
            ..Self::new(format!("the store answered {status} {code}").trim_end())
        }
    }
}

impl From<object_store::Error> for RequestFailure {
    fn from(error: object_store::Error) -> Self {
        let text = root_cause(&error).to_string();
        let failure = if let Some((_, answer)) = text.split_once("non-2xx status code: ") {
            Self::from_answer(answer)
        } else if text.contains("redirect without LOCATION") {
            Self {
                cure: Some("set AWS_REGION to the bucket's region"),
                ..Self::new("the bucket is in another region")
            }
        } else if text.contains("UnknownIssuer") {
            Self {
                cure: Some("name the certificate of its authority in AWS_CA_BUNDLE"),
                ..Self::new("the store's certificate is not trusted")
            }
        } else {
            let before_any_body = text.chars().take_while(|&c| c != '<' && !c.is_control());
            Self::new(before_any_body.take(MAX_REASON_CHARS).collect::<String>())
        };
        let io_error = root_cause(&error).downcast_ref::<io::Error>();
        let is_forbidden = io_error.is_some_and(|error| {
            matches!(
                error.kind(),
                ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem
            )
        });
        Self {
            is_refusal: is_forbidden || failure.cure.is_some(),
            is_missing: matches!(error, object_store::Error::NotFound { .. }),
            ..failure
        }
    }
}

pub fn root_cause(error: &object_store::Error) -> &(dyn Error + 'static) {
    let mut cause: &dyn Error = error;
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    cause
}

impl fmt::Display for RequestFailure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.reason)
    }
}

impl Error for RequestFailure {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_status_and_code_of_an_answer_are_kept() {
        let failure = RequestFailure::from(object_store::Error::Generic {
            store: "S3",
            source: "Server returned non-2xx status code: 403 Forbidden: <Error>\
                <Code>SignatureDoesNotMatch</Code><AWSAccessKeyId>AKIA1</AWSAccessKeyId></Error>"
                .into(),
        });
        assert_eq!(
            failure.to_string(),
            "the store answered 403 SignatureDoesNotMatch"
        );
        assert_eq!(failure.cure, Some("check AWS_SECRET_ACCESS_KEY"));
    }
}
