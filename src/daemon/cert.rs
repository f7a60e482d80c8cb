//! `bhd cert`: client certificates from the hub's own CA.

use std::path::{Path, PathBuf};

use time::OffsetDateTime;

use super::Failure;
use super::args::CertCommand;
use super::config::{Source, TlsFiles};
use crate::protocol::KeyId;
use crate::transport::authority;
use crate::transport::credentials::Credentials;
use crate::transport::pem::Pem;

pub(super) fn run(source: &Source, command: CertCommand) -> Result<String, Failure> {
    let no_ca = || Failure::Other(format!("{source} has no CA to sign with; set generate = true in [tls]"));
    let files = source.load()?.tls.ok_or_else(no_ca)?;
    // A hub with a public certificate can still keep a CA of its own for its clients.
    let mut places = files.client_ca.iter().chain([&files.cert]).map(|beside| authority::ca_path(beside));
    let ca = places.find(|ca| ca.with_extension("key").exists());
    let ca = ca.or_else(|| files.generate.then(|| authority::ca_path(&files.cert))).ok_or_else(no_ca)?;
    match command {
        CertCommand::Issue { name, out, days } => issue(&files, &ca, &name, out, days),
        CertCommand::Revoke { name } => revoke(&files, &ca, &name),
    }
}

fn issue(
    files: &TlsFiles,
    ca: &Path,
    name: &str,
    out: Option<PathBuf>,
    days: u16,
) -> Result<String, Failure> {
    let folder = out.unwrap_or_else(|| ca.with_file_name(""));
    let (cert, key) = (folder.join(format!("{name}.pem")), folder.join(format!("{name}.key")));
    if cert == files.cert || cert == ca || key == files.key {
        return Err(Failure::Other(format!(
            "{name} is the name of one of the hub's own files; choose another"
        )));
    }
    let is_new = !ca.exists();
    authority::make_folder(ca)?;
    authority::plan_client(ca, name, days, (&cert, &key), OffsetDateTime::now_utc())?.carry_out()?;

    let leaf = Credentials::load(&Pem::read("certificate", &cert)?, &Pem::read("key", &key)?)?.leaf;
    let mut report = format!(
        "certificate  {}\nkey          {}\nsigned by    {}\naddress      {}\nexpires      {}",
        cert.display(),
        key.display(),
        ca.display(),
        KeyId::of_public_key(&leaf.public_key),
        leaf.not_after,
    );
    if is_new {
        report += "\nThat CA is new. For a hub that is running already, give the --config that it has.";
    }
    if files.client_ca.is_none() {
        report += "\nThe hub asks for certificates once client_ca is set in [tls].";
    }
    Ok(report)
}

fn revoke(files: &TlsFiles, ca: &Path, name: &str) -> Result<String, Failure> {
    let Some(crl) = &files.crl else {
        return Err(Failure::Other(
            "there is no list to add it to; set crl in [tls], beside client_ca".into(),
        ));
    };
    let is_path = name.contains('/') || name.ends_with(".pem");
    let path = if is_path { PathBuf::from(name) } else { ca.with_file_name(format!("{name}.pem")) };
    let doomed = Pem::read("certificate", &path)?;
    authority::plan_revocation(ca, crl, &doomed, OffsetDateTime::now_utc())?.carry_out()?;
    Ok(format!(
        "{} is now listed in {}; a running hub drops its holder within seconds",
        path.display(),
        crl.display()
    ))
}
