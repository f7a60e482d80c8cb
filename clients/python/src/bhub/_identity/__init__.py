"""Keys, and the end-to-end encryption of live and kept messages. Nothing here touches the network."""
