//! `ndv scheduler` and `ndv executor`. Ballista has no authentication, so both listen on loopback
//! unless told otherwise.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ballista_core::error::BallistaError;
use ballista_core::utils::default_session_builder;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::start_server;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::object_store::DefaultObjectStoreRegistry;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};

use super::stores::StoresOnDemand;
use crate::distributed::{executor_config, scheduler_config};

/// A task lists its table's files, and a share of the counts is one batch. Either can pass
/// Ballista's 16 MiB.
const MOST_MESSAGE_BYTES: u32 = 512 << 20;

#[derive(Debug, clap::Args)]
pub(super) struct SchedulerArguments {
    #[command(flatten)]
    listening: Listening,
    /// The port for clients and executors
    #[arg(long, default_value_t = 50050)]
    port: u16,
    /// The seconds of silence after which an executor's tasks go to others
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(2..))]
    executor_timeout: u64,
}

#[derive(Debug, clap::Args)]
pub(super) struct ExecutorArguments {
    #[command(flatten)]
    listening: Listening,
    /// The scheduler's host and port
    #[arg(long, default_value = "localhost:50050", value_parser = host_and_port)]
    scheduler: (String, u16),
    /// The port for results
    #[arg(long, default_value_t = 50051)]
    port: u16,
    /// The port for tasks
    #[arg(long, default_value_t = 50052)]
    grpc_port: u16,
    /// The folder for shuffle files [default: a temporary one]
    #[arg(long)]
    work_dir: Option<String>,
}

#[derive(Debug, clap::Args)]
struct Listening {
    /// The address to listen on. Anyone who can reach it can read this machine's files
    #[arg(long, default_value = "127.0.0.1")]
    bind: IpAddr,
    /// The name by which the other processes reach this one [default: the address]
    #[arg(long)]
    external_host: Option<String>,
}

impl Listening {
    fn host(&self) -> String {
        self.external_host.clone().unwrap_or_else(|| self.bind.to_string())
    }
}

fn host_and_port(text: &str) -> Result<(String, u16), &'static str> {
    let (host, port) = text.trim_start_matches("df://").rsplit_once(':').ok_or("write HOST:PORT")?;
    Ok((host.to_string(), port.parse().map_err(|_| "write HOST:PORT")?))
}

fn runtime() -> Result<Arc<RuntimeEnv>> {
    RuntimeEnvBuilder::new()
        .with_object_store_registry(StoresOnDemand::new(Arc::new(DefaultObjectStoreRegistry::new())))
        .build_arc()
}

fn failed(cause: BallistaError) -> DataFusionError {
    exec_datafusion_err!("{cause}")
}

pub(super) async fn run_scheduler(
    SchedulerArguments { listening, port, executor_timeout }: SchedulerArguments,
) -> Result<()> {
    let config = scheduler_config(SchedulerConfig {
        bind_host: listening.bind.to_string(),
        bind_port: port,
        external_host: listening.host(),
        executor_timeout_seconds: executor_timeout,
        expire_dead_executor_interval_seconds: 1,
        grpc_server_max_decoding_message_size: MOST_MESSAGE_BYTES,
        grpc_server_max_encoding_message_size: MOST_MESSAGE_BYTES,
        grpc_client_max_message_size: MOST_MESSAGE_BYTES,
        override_session_builder: Some(Arc::new(|config| {
            Ok(SessionStateBuilder::from(default_session_builder(config)?).with_runtime_env(runtime()?).build())
        })),
        ..Default::default()
    });
    let cluster = BallistaCluster::new_from_config(&config).await.map_err(failed)?;
    start_server(cluster, SocketAddr::new(listening.bind, port), Arc::new(config)).await.map_err(failed)
}

pub(super) async fn run_executor(
    ExecutorArguments { listening, scheduler, port, grpc_port, work_dir }: ExecutorArguments,
) -> Result<()> {
    let config = executor_config(ExecutorProcessConfig {
        bind_host: listening.bind.to_string(),
        external_host: Some(listening.host()),
        port,
        grpc_port,
        scheduler_host: scheduler.0,
        scheduler_port: scheduler.1,
        scheduler_connect_timeout_seconds: 30,
        executor_heartbeat_interval_seconds: 1,
        work_dir,
        grpc_max_decoding_message_size: MOST_MESSAGE_BYTES,
        grpc_max_encoding_message_size: MOST_MESSAGE_BYTES,
        override_runtime_producer: Some(Arc::new(|_| runtime())),
        ..Default::default()
    });
    start_executor_process(Arc::new(config)).await.map_err(failed)
}
