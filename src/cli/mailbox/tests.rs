//! The ids of kept messages, against the shared test vectors.

use super::{first_id, id_of_line};
use crate::testing::vectors::section;

#[test]
fn a_name_gives_the_same_id_as_in_other_clients() {
    for vector in section("kept_ids") {
        assert_eq!(id_of_line(first_id(vector.text("name")).unwrap(), 0), vector.message_id().0, "{vector}");
    }
}
