//! The user's own files in the demo.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tactfs_fs::control::Request;
use tactfs_fs::report::Layout;

use crate::output::{escape, human};
use crate::workload::{Original, Title};
use crate::{daemon, interrupt};

const BYTES_BETWEEN_CHECKS: u64 = 8 << 20;

struct Source {
    path: PathBuf,
    file: File,
    size_bytes: u64,
}

pub struct Media(Vec<Source>);

impl Media {
    pub fn open(paths: &[PathBuf]) -> Result<Self> {
        let open = |path: &PathBuf| {
            // Look first: opening a pipe would hang.
            let metadata = path.metadata().with_context(|| format!("cannot play {path:?}"))?;
            ensure!(metadata.is_file(), "{path:?} is not a file; name video or audio files, or none");
            let file = File::open(path).with_context(|| format!("cannot play {path:?}"))?;
            Ok(Source { path: path.clone(), file, size_bytes: metadata.len() })
        };
        paths.iter().map(open).collect::<Result<_>>().map(Self)
    }

    pub fn size_bytes(&self) -> u64 {
        self.0.iter().map(|source| source.size_bytes).sum()
    }

    /// Copies the files to the pool mounted on `directory`, which finds their time maps.
    pub fn store(self, directory: &Path, progress: &mut impl Write) -> Result<Vec<Title>> {
        let store = |(number, source): (usize, Source)| {
            let name = escape::printable(&source.path.to_string_lossy());
            writeln!(progress, "      {name} ({})", human::size(source.size_bytes))?;
            // A folder each, since two may have one name.
            source.store(&directory.join(format!("media/{number}")))
        };
        self.0.into_iter().enumerate().map(store).collect()
    }
}

impl Source {
    fn store(self, folder: &Path) -> Result<Title> {
        let path = folder.join(self.path.file_name().unwrap_or_default());
        let failed = || format!("cannot copy {:?} to the pool", self.path);
        let mut copy = fs::create_dir_all(folder).and_then(|()| File::create(&path)).with_context(failed)?;
        while io::copy(&mut (&self.file).take(BYTES_BETWEEN_CHECKS), &mut copy).with_context(failed)? > 0 {
            interrupt::check()?;
        }
        let ino = copy.metadata()?.ino();
        drop(copy);
        let stored = path.clone();
        let layout = interrupt::run_or_abandon(move || -> Result<Layout> {
            daemon::ask::<()>(&stored, &Request::Wait)?;
            daemon::ask(&stored, &Request::Inspect { ino })
        })??;
        ensure!(
            layout.duration_s.is_some(),
            "{:?} is not media that tactfs can time, so it has no pace to be played at; try an MKV, MP4 or MPEG-TS file",
            self.path
        );
        Ok(Title { path, time_map: time_map(&layout), original: Original::File(self.file) })
    }
}

fn time_map(layout: &Layout) -> Vec<u64> {
    let mut starts = Vec::new();
    for fragment in &layout.fragments {
        // A second with no bytes has no fragment, and starts where the next one does.
        starts.resize(fragment.start_s.unwrap_or(0.0) as usize + 1, fragment.offset);
    }
    starts.push(layout.size_bytes);
    starts
}
