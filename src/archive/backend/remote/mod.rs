//! What the back ends share that reach another machine through a program such as `ssh`.

mod address;
mod child;
mod command;
mod timeout;

pub use address::Address;
pub use child::{Child, one_line};
pub use command::{Service, ssh};
pub use timeout::Timeout;
