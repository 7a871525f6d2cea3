//! A certificate authority for one test.

use std::path::PathBuf;

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, CertifiedIssuer, DnType,
    IsCa, KeyIdMethod, KeyPair, RevokedCertParams, date_time_ymd,
};
use tempfile::TempDir;

use crate::support::scratch;

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

pub struct Identity {
    pub certificate: String,
    pub key: String,
}

pub fn subject(common_name: &str, alternative_names: &[&str]) -> CertificateParams {
    let names: Vec<_> = alternative_names
        .iter()
        .map(|name| name.to_string())
        .collect();
    let mut params = CertificateParams::new(names).unwrap();
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    params
}

impl Authority {
    pub fn new(name: &str) -> Self {
        Self::with_key(name, KeyPair::generate().unwrap())
    }

    pub fn with_key(name: &str, key: KeyPair) -> Self {
        let mut params = subject(name, &[]);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self {
            issuer: CertifiedIssuer::self_signed(params, key).unwrap(),
            folder: scratch(),
        }
    }

    pub fn own_identity(&self) -> Identity {
        Identity {
            certificate: self.issuer.pem(),
            key: self.issuer.key().serialize_pem(),
        }
    }

    pub fn issue(&self, subject: CertificateParams) -> Identity {
        let key = KeyPair::generate().unwrap();
        Identity {
            certificate: subject.signed_by(&key, &self.issuer).unwrap().pem(),
            key: key.serialize_pem(),
        }
    }

    /// The connection parameter that trusts this authority.
    pub fn trusted(&self) -> String {
        self.parameter("sslrootcert", &self.issuer.pem())
    }

    /// The connection parameters of a client certificate for this role.
    pub fn client(&self, role: &str) -> String {
        let Identity { certificate, key } = self.issue(subject(role, &[]));
        self.parameter("sslcert", &certificate) + &self.parameter("sslkey", &key)
    }

    /// The connection parameter of a list that revokes this serial number.
    pub fn revoking(&self, serial: u64) -> String {
        let list = CertificateRevocationListParams {
            this_update: date_time_ymd(2020, 1, 1),
            next_update: date_time_ymd(2120, 1, 1),
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: vec![RevokedCertParams {
                serial_number: serial.into(),
                revocation_time: date_time_ymd(2020, 1, 1),
                reason_code: None,
                invalidity_date: None,
            }],
            key_identifier_method: KeyIdMethod::Sha256,
        };
        self.parameter(
            "sslcrl",
            &list.signed_by(&self.issuer).unwrap().pem().unwrap(),
        )
    }

    /// The file behind one of the parameters above.
    pub fn file(&self, parameter: &str) -> PathBuf {
        self.folder.path().join(parameter)
    }

    fn parameter(&self, name: &str, contents: &str) -> String {
        std::fs::write(self.file(name), contents).unwrap();
        format!(" {name}={} ", self.file(name).display())
    }
}
