//! The scanner against files made by ffmpeg, with ffprobe as the oracle, and against crafted and damaged ones.

mod audio;
mod clips;
mod fuzz;
mod matroska;
mod mp4;
mod mpeg;
mod oracle;
mod riff;
mod scan;
