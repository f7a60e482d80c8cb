//! Blocks for the tests of the layers that carry them.

use std::sync::Arc;

use super::block::{Block, BlockBuilder};
use crate::hub::memory::{Budget, SenderAccount};
use crate::protocol::send::weight;
use crate::protocol::{ClientId, borrowed};

/// Relays with payloads of these sizes, for two recipients.
pub(crate) fn block_of(sizes: &[usize], budget: &Arc<Budget>) -> Block {
    let (mut builder, from) = (BlockBuilder::default(), ClientId::new(1));
    for &size in sizes {
        builder.push(weight(size), |out| borrowed::encode_indication(from, &vec![0; size], out));
    }
    builder.finish(2, || Arc::new(SenderAccount::new(budget.clone(), from)))
}
