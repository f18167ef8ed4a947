mod buffers;
mod conversations;
mod flash;
mod hops;
mod uploads;
