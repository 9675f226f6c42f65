//! Lists the threads of a process.
//!
//! The server has threads that end while it serves, such as the one that faults its memory in. So a
//! thread that `/proc` has just listed may be gone when its files are read.

use std::fs;

/// One thread, as its file `/proc/PID/task/ID/status` described it at one moment.
pub struct ThreadStatus {
    pub id: i32,
    status: String,
}

impl ThreadStatus {
    /// Returns the words of the field with this name, such as `Uid`.
    pub fn field(&self, name: &str) -> Vec<&str> {
        let mut fields = self.status.lines().filter_map(|line| line.split_once(':'));
        let (_, words) = fields.find(|&(label, _)| label == name).unwrap();
        words.split_whitespace().collect()
    }

    pub fn name(&self) -> &str {
        self.field("Name")[0]
    }

    /// Returns the letter of the thread's state, such as `S` for sleeping or `T` for stopped.
    pub fn state(&self) -> &str {
        self.field("State")[0]
    }
}

/// Returns the threads of a running process, without any that end while they are being listed.
pub fn threads_of(pid: u32) -> Vec<ThreadStatus> {
    let read = |task: fs::DirEntry| {
        Some(ThreadStatus {
            id: task.file_name().to_str()?.parse().ok()?,
            status: fs::read_to_string(task.path().join("status")).ok()?,
        })
    };
    let tasks = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let threads = Vec::from_iter(tasks.flatten().filter_map(read));
    assert!(!threads.is_empty(), "process {pid} has ended");
    threads
}
