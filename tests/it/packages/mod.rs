//! What `make dist` builds, installed as a user would install it. `make test-dist` runs these.
