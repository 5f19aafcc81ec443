//! The `ndv` command. Its code is the library's `cli` module.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    datafusion_ndv::command::run(std::env::args_os())
}
