//! Several instances under one command.
