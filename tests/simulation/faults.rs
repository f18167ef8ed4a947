//! Counts of what the runs went through, so that a fault cannot silently stop occurring.

macro_rules! faults {
    ($($name:ident,)*) => {
        #[derive(Debug, Clone, Copy)]
        pub enum Fault { $($name,)* }

        pub const ALL: &[Fault] = &[$(Fault::$name,)*];
    };
}

faults! {
    SwitchWithinTick,
    FrozenCore,
    LaggingClock,
    WakeUp,
    SplitRead,
    ShortWrite,
    HeldOutput,
    FlightLimit,
    ResetInCommand,
    CloseWithCommandsUnderWay,
    CutOff,
    StalledUpload,
    TightMemory,
    TightRead,
    WaitForRoom,
    Borrowing,
    UploadIntoArena,
    BufferKick,
    LoanKick,
    Move,
    Guest,
    OwnerLockedOut,
    Eviction,
    OutOfMemory,
    LentValue,
    ChainedValue,
    PleaForPages,
    ExpiredFind,
    Flush,
    FlushPrefix,
    FlushTag,
    FlushedFind,
    ForcedPurge,
    PageMoveInPurge,
    TenantHit,
    FlushOfAllTenants,
    WallClockJump,
    FlashRead,
    FlashReadOfClosedClient,
    MoveUp,
    Rescue,
    MoveToSlowFlash,
    FullFlash,
    Prefetch,
    ReorderedTransfer,
    StalledDisk,
    TornWrite,
    BitFlip,
    DiskError,
    DamagedRecord,
}

pub struct Faults([u64; ALL.len()]);

impl Default for Faults {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Faults {
    pub fn add(&mut self, fault: Fault, count: impl Into<u64>) {
        self.0[fault as usize] += count.into();
    }

    pub fn merge(&mut self, other: &Self) {
        other.counts().for_each(|(fault, count)| self.add(fault, count));
    }

    pub fn counts(&self) -> impl Iterator<Item = (Fault, u64)> {
        ALL.iter().copied().zip(self.0)
    }
}
