//! Reaching the API server.

use std::{env, error::Error as _, time::Duration};

use anyhow::{Context, anyhow, ensure};
use kube::{Client, Config, config::KubeConfigOptions};

const CALL_TIMEOUT: Duration = Duration::from_secs(15);
/// The server ends a watch after 290 s, so a connection that is silent for longer is dead.
const READ_TIMEOUT: Duration = Duration::from_secs(310);

/// A call that failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the API server has not answered in {CALL_TIMEOUT:?}")]
    Timeout,
    #[error("the API server answers: {message}")]
    Refused { code: u16, message: String },
    #[error("cannot reach the API server: {0}")]
    Unreachable(String),
    #[error("the API server's answer cannot be read")]
    Malformed,
}

impl Error {
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused { code: 404, .. })
    }

    /// Whether the object has changed since it was read.
    pub fn is_conflict(&self) -> bool {
        matches!(self, Self::Refused { code: 409, .. })
    }
}

impl From<kube::Error> for Error {
    fn from(error: kube::Error) -> Self {
        if let kube::Error::Api(status) = error {
            return Self::Refused {
                code: status.code,
                message: status.message,
            };
        }
        // The outer errors name only layers of the client.
        let causes = std::iter::successors(error.source(), |&cause| cause.source());
        let innermost = causes.last().map(ToString::to_string);
        Self::Unreachable(innermost.unwrap_or_else(|| error.to_string()))
    }
}

/// Makes one call, with a time limit.
pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, Error> {
    let answer = tokio::time::timeout(CALL_TIMEOUT, request).await;
    Ok(answer.map_err(|_| Error::Timeout)??)
}

/// A client with the credentials of `KUBECONFIG`, or else of the pod. It sends nothing yet.
pub async fn connect() -> anyhow::Result<Client> {
    ensure!(
        has_cipher_instructions(),
        "this processor lacks instructions that our TLS needs: AES, AVX2 and ADX on x86-64, or \
         AES and SHA-2 on ARM; in a virtual machine, pass the host's processor through"
    );
    // It fails only if there is a provider already.
    let _ = rustls_graviola::default_provider().install_default();
    // A file that was named and is wrong must not give way to other credentials.
    let mut config = if env::var_os("KUBECONFIG").is_some_and(|path| !path.is_empty()) {
        let named = Config::from_kubeconfig(&KubeConfigOptions::default()).await;
        named.map_err(|error| anyhow!("cannot use the file that KUBECONFIG names: {error}"))?
    } else {
        let inferred = Config::infer().await;
        let mend = "set KUBECONFIG, or run in a pod with a service account";
        inferred.map_err(|error| anyhow!("no credentials: {mend} ({error})"))?
    };
    config.read_timeout = Some(READ_TIMEOUT);
    Client::try_from(config).context("cannot use the cluster's credentials")
}

/// The provider of TLS would panic without these.
#[cfg(target_arch = "x86_64")]
fn has_cipher_instructions() -> bool {
    use std::arch::is_x86_feature_detected as has;
    has!("aes") && has!("pclmulqdq") && has!("bmi1") && has!("adx") && has!("avx2")
}

#[cfg(target_arch = "aarch64")]
fn has_cipher_instructions() -> bool {
    use std::arch::is_aarch64_feature_detected as has;
    has!("neon") && has!("aes") && has!("pmull") && has!("sha2")
}
