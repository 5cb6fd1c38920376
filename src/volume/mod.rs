//! Volumes: the common store, the catalog and the link methods.
