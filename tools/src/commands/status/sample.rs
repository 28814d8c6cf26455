//! Made-up reports, for tests of what is shown.

use serde_json::json;
use tactfs_fs::report::{Status, StreamStatus};

/// Two healthy spinning disks, as the first released daemon would report them.
pub fn status() -> Status {
    let disk = |path: &str| {
        json!({
            "path": path, "state": "online", "removing": false, "rotational": true, "size_bytes": 1000,
            "used_bytes": 0, "read_bytes": 0, "written_bytes": 0, "errors": 0, "slowdown": 1.0,
        })
    };
    let status = json!({
        "uuid": "0", "read_only": false, "size_bytes": 2000, "free_bytes": 2000, "unsettled_files": 0, "copies": 1,
        "bad_copies": 0, "lost_metadata_pages": 0, "damaged_count": 0, "damaged": [], "glitches": 0,
        "disks": [disk("/dev/a"), disk("/dev/b c")], "streams": [],
    });
    serde_json::from_value(status).unwrap()
}

pub fn stream(path: &str, admitted: bool) -> StreamStatus {
    let stream = json!({"path": path, "admitted": admitted, "recording": false, "glitches": 0, "bits_per_s": 8000000});
    serde_json::from_value(stream).unwrap()
}
