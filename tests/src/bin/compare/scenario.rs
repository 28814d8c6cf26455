//! The loads that are compared. Every one has 20 small reads a second, and streams of 25 Mbit/s.

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Scenario {
    /// 60 streams alone
    #[value(name = "streams-60")]
    Streams60,
    /// 96 streams alone
    #[value(name = "streams-96")]
    Streams96,
    /// 12 streams beside two copies out and two in
    #[value(name = "copies-12")]
    Copies12,
    /// 60 streams beside two copies out and two in
    #[value(name = "copies-60")]
    Copies60,
    /// 130 streams, more than two disks can carry
    Overload,
    /// 4 streams beside 32 random readers
    Seeding,
    /// 12 streams beside 64 probers
    Scan,
    /// 16 cameras, 2 recorders and 4 streams beside a copy each way
    Cameras,
    /// Small fsyncs and 4 streams beside two copies in
    Database,
    /// 60 streams beside a scrub, on tactfs only
    Scrub,
}

impl Scenario {
    /// For `tactfs bench`.
    pub fn flags(self) -> &'static str {
        match self {
            Self::Streams60 | Self::Scrub => "--streams 60",
            Self::Streams96 => "--streams 96",
            Self::Copies12 => "--streams 12 --readers 2 --writers 2",
            Self::Copies60 => "--streams 60 --readers 2 --writers 2",
            Self::Overload => "--streams 130",
            Self::Seeding => "--streams 4 --seeders 32",
            Self::Scan => "--streams 12 --probers 64",
            Self::Cameras => "--streams 4 --cameras 16 --recorders 2 --readers 1 --writers 1",
            Self::Database => "--streams 4 --fsync-writers 1 --writers 2",
        }
    }
}
