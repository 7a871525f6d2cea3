-- Runs after the migrations of every install and upgrade, in their transaction.

-- New functions can be executed by PUBLIC unless this is said.
REVOKE ALL ON ALL FUNCTIONS IN SCHEMA tide FROM PUBLIC;
