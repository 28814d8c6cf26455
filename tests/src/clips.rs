//! Media of strongly variable rate. ffmpeg makes each clip once, and it is kept in the build folder.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::sync::Mutex;

use crate::command::{Run, build_directory, command};

/// Twelve seconds: two of noise in every five, and a still picture in near silence between.
const MASTER: &str = "-f lavfi -i color=gray:s=256x192:r=25:d=12,noise=alls=90:allf=t:enable='lt(mod(t,5),2)' \
                      -f lavfi -i aevalsrc='if(lt(mod(t,5),2),random(0)-0.5,0.001*sin(999*t))':s=48000:d=12 \
                      -c:v mpeg2video -q:v 2 -c:a mp2 -b:a 128k -f matroska";

/// ffmpeg's output options for films of about 11 MB.
pub const MATROSKA: &str = "-c copy -f matroska";
pub const TRANSPORT_STREAM: &str = "-c copy -f mpegts";
pub const MP4_INDEX_LAST: &str = "-c copy -f mp4";
pub const MP4_INDEX_FIRST: &str = "-c copy -movflags +faststart -f mp4";

fn cached(arguments: &[&str]) -> PathBuf {
    static ENCODING: Mutex<()> = Mutex::new(());
    let mut hasher = DefaultHasher::new();
    arguments.hash(&mut hasher);
    let directory = build_directory().join("clips");
    let path = directory.join(format!("{:016x}", hasher.finish()));
    let _one_at_a_time = ENCODING.lock();
    if !path.exists() {
        fs::create_dir_all(&directory).unwrap();
        let partial = path.with_extension(std::process::id().to_string());
        command("ffmpeg").args(["-v", "error", "-y"]).args(arguments).arg(&partial).succeeds();
        fs::rename(partial, &path).unwrap();
    }
    path
}

/// The film that all others are made from, mostly without encoding it again.
pub fn master() -> PathBuf {
    cached(&MASTER.split_whitespace().collect::<Vec<_>>())
}

/// The master, played `times` times and converted with ffmpeg's `output_options`.
pub fn repeated(times: usize, output_options: &str) -> PathBuf {
    let (master, loops) = (master(), (times - 1).to_string());
    let input = ["-stream_loop", &loops, "-i", master.to_str().unwrap()];
    cached(&input.into_iter().chain(output_options.split_whitespace()).collect::<Vec<_>>())
}

pub fn path(output_options: &str) -> PathBuf {
    repeated(1, output_options)
}

pub fn bytes(output_options: &str) -> Vec<u8> {
    fs::read(path(output_options)).unwrap()
}
