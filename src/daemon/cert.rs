//! `bhd cert`: client certificates from the hub's own CA.

use std::path::{Path, PathBuf};

use time::OffsetDateTime;

use super::args::CertCommand;
use super::config::{Source, TlsFiles};
use super::failure::Failure;
use crate::protocol::KeyId;
use crate::transport::authority::{self, ListFiles};
use crate::transport::credentials::Credentials;
use crate::transport::pem::Pem;

pub(super) fn run(source: &Source, command: CertCommand) -> Result<String, Failure> {
    let no_ca = || Failure::Other(format!("{source} has no CA to sign with; set generate = true in [tls]"));
    let files = source.load()?.tls.ok_or_else(no_ca)?;
    let ca = files.own_ca().ok_or_else(no_ca)?;
    match command {
        CertCommand::Issue { name, roles, out, days } => {
            issue(&files, &ca, (&name, &roles.checked()?), out, days)
        }
        CertCommand::Revoke { name } => revoke(&files, &ca, &name),
        CertCommand::Crl => remake_list(&files, &ca),
    }
}

fn issue(
    files: &TlsFiles,
    ca: &Path,
    (name, roles): (&str, &[String]),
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
    let lists = files.lists().filter(|_| files.generate);
    authority::plan_client(ca, (name, roles, days), (&cert, &key), lists, OffsetDateTime::now_utc())?
        .carry_out()?;

    let leaf = Credentials::load(&Pem::read("certificate", &cert)?, &Pem::read("key", &key)?)?.leaf;
    let mut report = format!(
        "certificate  {}\nkey          {}\nsigned by    {}\naddress      {}\nexpires      {}",
        cert.display(),
        key.display(),
        ca.display(),
        KeyId::of_public_key(&leaf.public_key),
        leaf.not_after,
    );
    if !roles.is_empty() {
        report += &format!("\nroles        {}", roles.join(" "));
    }
    if is_new {
        report += "\nThat CA is new. For a hub that is running already, give the --config that it has.";
    }
    if files.client_ca.is_none() {
        report += "\nThe hub asks for certificates once client_ca is set in [tls].";
    }
    Ok(report)
}

fn lists(files: &TlsFiles) -> Result<ListFiles<'_>, Failure> {
    files
        .lists()
        .ok_or_else(|| Failure::Other("there is no list to write; set crl in [tls], beside client_ca".into()))
}

fn remake_list(files: &TlsFiles, ca: &Path) -> Result<String, Failure> {
    let lists = lists(files)?;
    let (plan, count) = authority::plan_list(ca, lists, None, OffsetDateTime::now_utc())?;
    plan.carry_out()?;
    Ok(format!(
        "wrote {}, which revokes {count} certificate{}. If more were revoked, they get in until `bhd cert revoke` names them again",
        lists.crl.display(),
        if count == 1 { "" } else { "s" },
    ))
}

fn revoke(files: &TlsFiles, ca: &Path, name: &str) -> Result<String, Failure> {
    let lists = lists(files)?;
    let is_path = name.contains('/') || name.ends_with(".pem");
    let path = if is_path { PathBuf::from(name) } else { ca.with_file_name(format!("{name}.pem")) };
    let doomed = Pem::read("certificate", &path)?;
    authority::plan_list(ca, lists, Some(&doomed), OffsetDateTime::now_utc())?.0.carry_out()?;
    Ok(format!(
        "{} is now listed in {}; a running hub drops its holder within seconds",
        path.display(),
        lists.crl.display()
    ))
}
