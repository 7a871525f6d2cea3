//! Judges the server's certificate by libpq's rules, which are older than the web's.

use std::sync::Arc;

use rustls::{
    CertificateError, DigitallySignedStruct, Error, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use sha2::{Digest, Sha256};

#[derive(Debug)]
pub struct Trust {
    pub roots: Vec<CertificateDer<'static>>,
    pub chains: Arc<WebPkiServerVerifier>,
}

#[derive(Debug)]
pub struct Verifier {
    /// Without it the connection is encrypted, but to whoever answers.
    pub trust: Option<Trust>,
    pub check_name: bool,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(trust) = &self.trust else {
            return Ok(ServerCertVerified::assertion());
        };
        let named = if trust.roots.contains(der) {
            // A self-signed certificate that is its own root, which the web's rules refuse.
            ParsedCertificate::try_from(der)
                .and_then(|parsed| rustls::client::verify_server_name(&parsed, name))
        } else {
            // The name is checked last, so an error about it means that the chain is good.
            let chains = &trust.chains;
            match chains.verify_server_cert(der, intermediates, name, ocsp, now) {
                Err(error) if !is_about_name(&error) => return Err(error),
                verdict => verdict.map(drop),
            }
        };
        match named {
            Err(error) if self.check_name => Err(error),
            _ => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, der, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, der, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn is_about_name(error: &Error) -> bool {
    matches!(
        error,
        Error::InvalidCertificate(
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. }
        )
    )
}

/// RFC 5929's `tls-server-end-point`, for a certificate signed with SHA-256.
pub fn end_point_hash(der: &[u8]) -> Option<Vec<u8>> {
    Some(Sha256::digest(der).to_vec())
}
