//! The names and roles that a hub vouches for. Several roles are written with spaces between them.

/// The most roles that a client gets from one source: `allow`, its certificate, or its token.
pub(crate) const MOST_ROLES: usize = 16;

/// The most bytes in a client's name, and in all its roles together.
pub(crate) const LONGEST_CLIENT_NAME: usize = 128;
pub(crate) const LONGEST_ROLES: usize = 4096;

pub(crate) fn check_role(role: &str) -> Result<(), String> {
    let is_plain = role.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.@:".contains(&byte));
    match role.strip_prefix("role:") {
        Some(rest) => Err(format!("write the role as \"{rest:.64}\" here, without role:")),
        None if is_plain && (1..=64).contains(&role.len()) => Ok(()),
        None => Err(format!("\"{role:.64}\" is not a role: 1 to 64 letters, digits and - _ . @ :")),
    }
}

/// Whether recipients can be told this name as it is.
pub(crate) fn is_client_name(name: &str) -> bool {
    (1..=LONGEST_CLIENT_NAME).contains(&name.len()) && !name.contains(char::is_control)
}
