//! Names and attributes. Each change is a value that is prepared and then applied. [`Namespace`] owns the one thing that is
//! not in the inodes: who still refers to them.

pub(crate) mod acl;
mod attributes;
mod create;
mod entries;
mod holds;
mod listing;
mod rename;
pub(crate) mod settings;
mod xattr;

pub use self::attributes::{Attributes, Changes};
pub(crate) use self::attributes::{GROUP_EXECUTE, SET_GID, SET_UID, has_privileges};
pub use self::create::NewInode;
pub(crate) use self::create::{Creation, Linking};
pub(crate) use self::entries::{MAX_DEPTH, Removal, look_up};
pub(crate) use self::holds::Namespace;
pub use self::listing::Listed;
pub(crate) use self::listing::{list, name_of};
pub use self::rename::OnExisting;
pub(crate) use self::rename::{Place, Renaming};
pub use self::settings::Setting;
pub use self::xattr::Expect;
pub(crate) use self::xattr::{AttributeChange, attribute_names, attribute_value};
