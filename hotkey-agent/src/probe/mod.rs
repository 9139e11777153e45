//! Loads the kernel programs, keeps them attached, and drains their counts.

mod addresses;
mod attach;
mod counters;
mod error;
mod interfaces;
mod legacy_tc;
mod listening;
mod mapped;
mod mirror;
mod object;
mod preflight;
mod seen_writes;
mod steering;

use std::os::fd::{AsFd, BorrowedFd};

use addresses::Addresses;
pub(crate) use attach::Attachment;
use attach::Attachments;
use aya::programs::TcAttachType;
use counters::Counters;
pub(crate) use error::ProbeError;
use hotkey_common::{Framing, maps::OwnPorts};
use interfaces::Changes;
pub(crate) use listening::list as listeners;
use mapped::Mapped;
pub(crate) use mirror::Mirror;
use object::Object;
pub(crate) use preflight::check as preflight;
pub(crate) use seen_writes::SeenWrites;
pub(crate) use steering::Steering;

use crate::{
    config::{Attach, Config},
    detect::{Drained, Surges},
};

/// Dropping it detaches everything.
pub(crate) struct Probe {
    object: Object,
    counters: Counters,
    addresses: Addresses,
    attachments: Attachments,
    changes: Changes,
    /// Whether the last attempt to follow the interfaces and addresses fell short.
    is_behind: bool,
}

impl Probe {
    /// Fails unless every interface that was named is attached, or with none named, at least one.
    /// With `--attach none` it attaches nowhere, and only serves steering.
    pub(crate) fn start(config: &Config, seed: u64) -> Result<Self, ProbeError> {
        preflight(false)?;
        let object = Object::load(&config.caches, config.max_flows, seed)?;
        let mut probe = Self {
            counters: Counters::new(&object, &config.caches)?,
            addresses: Addresses::new(&object)?,
            attachments: Attachments::new(config)?,
            changes: Changes::subscribe().map_err(ProbeError::Interfaces)?,
            object,
            is_behind: true,
        };
        probe.maintain()?;
        if config.attach != Attach::None {
            probe.attachments.require_coverage()?;
        }
        Ok(probe)
    }

    /// Has the kernel verify the programs, and attaches none. Says where they would go.
    pub(crate) fn rehearse(config: &Config) -> Result<String, ProbeError> {
        let mut object = Object::load(&config.caches, config.max_flows, 0)?;
        object.tc(Framing::Ethernet, TcAttachType::Ingress)?;
        object.tc(Framing::Ethernet, TcAttachType::Egress)?;
        object.steer()?;
        let interfaces = interfaces::list().map_err(ProbeError::Interfaces)?;
        let names: Vec<_> =
            interfaces.iter().filter(|it| it.framing.is_some()).map(|it| &*it.name).collect();
        match config.interfaces.iter().find(|name| !names.contains(&name.as_str())) {
            Some(name) => {
                Err(ProbeError::NoSuchInterface { name: name.clone(), present: names.join(", ") })
            }
            None => Ok(format!("the kernel accepts the programs; it has {}", names.join(", "))),
        }
    }

    pub(crate) fn own_ports(&self) -> Result<Mapped<OwnPorts>, ProbeError> {
        Mapped::open(&self.object)
    }

    /// The tags of one cache's keys whose writes are to be [seen](Self::seen_writes).
    pub(crate) fn guard(&self) -> Result<Mirror<u64>, ProbeError> {
        Mirror::open(&self.object, "GUARDED")
    }

    pub(crate) fn seen_writes(&self) -> Result<SeenWrites, ProbeError> {
        SeenWrites::new(&self.object)
    }

    pub(crate) fn steering(&mut self) -> Result<Steering, ProbeError> {
        Steering::attach(&mut self.object)
    }

    /// When one of these is readable, [`maintain`](Self::maintain) has work to do.
    pub(crate) fn wakers(&self) -> [BorrowedFd<'_>; 2] {
        [self.changes.as_fd(), self.object.log_fd()]
    }

    /// Forwards the kernel's log, and follows interfaces and addresses as they come and go.
    pub(crate) fn maintain(&mut self) -> Result<(), ProbeError> {
        self.object.flush_log();
        if self.changes.take() || self.is_behind {
            self.is_behind = true;
            self.addresses.refresh()?;
            let interfaces = interfaces::list().map_err(ProbeError::Interfaces)?;
            self.is_behind = !self.attachments.follow(&mut self.object, interfaces)?;
        }
        Ok(())
    }

    /// Ends the current window.
    pub(crate) fn drain(&mut self, threshold: u32) -> Result<Drained, ProbeError> {
        self.counters.drain(threshold)
    }

    /// Readable when a key is worth a [`glance`](Self::glance).
    pub(crate) fn alarms(&self) -> BorrowedFd<'_> {
        self.counters.alarms()
    }

    pub(crate) fn glance(&mut self, threshold: u32) -> Result<Surges, ProbeError> {
        self.counters.glance(threshold)
    }

    pub(crate) fn attachments(&self) -> Vec<Attachment> {
        self.attachments.describe()
    }
}

#[cfg(test)]
mod tests;
