use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use crate::support::scratch;

/// `ca.pem`, and the `server` and `client` certificates that it signed, as `.pem` and `.key`.
pub fn certificates() -> TempDir {
    let folder = scratch();
    let write = |name: String, pem| std::fs::write(folder.path().join(name), pem).unwrap();
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority
        .distinguished_name
        .push(DnType::CommonName, "authority");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    write("ca.pem".into(), authority.pem());
    for name in ["server", "client"] {
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new(["127.0.0.1".into()]).unwrap();
        write(
            format!("{name}.pem"),
            params.signed_by(&key, &authority).unwrap().pem(),
        );
        write(format!("{name}.key"), key.serialize_pem());
    }
    folder
}
