//! dgmg
